"""Race `reconstruct` against DeepInverse, PyProximal and SigPy, to 0.1 dB of converged."""

import argparse
import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from torch import Tensor

import torchtv
from benchmarks import tools
from benchmarks.cases import CASES, Case
from benchmarks.common import best_times, describe_machine, print_table
from benchmarks.numpy_maps import check_maps
from benchmarks.peers import TUNED, UNTUNED, Peer

MARGIN = 0.1  # dB
PATIENCE = 20.0  # seconds that one attempt may take


class Stop(Exception):
    pass


class Attempt(NamedTuple):
    parameters: tuple[float, ...]
    scores: list[float]  # the PSNR after each iteration
    work: float  # infinite if it never arrived


def converged_psnr(case: Case, tv: torchtv.TV) -> Tensor:
    """The PSNR of the minimiser that a solver with this model tends to."""
    options = {"mu": case.mu, "tv": tv, "tol": 5e-5, "max_iter": 400}
    if case.x.is_complex() and tv.channels == "apart":  # real and imaginary parts uncoupled
        return case.score(case.image(torchtv.reconstruct(case.f, case, **options)))
    return case.score(torchtv.reconstruct(case.f, case.operator, **options))


def attempt(peer: Peer, case: Case, parameters: tuple, goal: float, limit: float) -> Attempt:
    """Run until the goal, or until the work passes the limit."""
    scores: list[float] = []
    effort, deadline = peer.effort(*parameters), time.perf_counter() + PATIENCE

    def watch(planes: Any) -> None:
        image = case.image(torch.as_tensor(planes).reshape(1, -1, *case.operator.shape))
        scores.append(float(case.score(image)))
        if scores[-1] >= goal or len(scores) * effort >= limit or time.perf_counter() > deadline:
            raise Stop

    with contextlib.suppress(Stop):
        peer.run(case, 5000, watch, *parameters)
    return Attempt(parameters, scores, len(scores) * effort if scores[-1] >= goal else math.inf)


def tuned(peer: Peer, case: Case, goal: float) -> Attempt:
    """Search each parameter's values in turn. Work is counted, not timed, so this is repeatable."""
    grid = peer.grid(case)
    best = attempt(peer, case, tuple(values[0] for values in grid), goal, math.inf)
    for index, values in enumerate(grid):
        for value in values[1:]:
            parameters = (*best.parameters[:index], value, *best.parameters[index + 1 :])
            best = min(best, attempt(peer, case, parameters, goal, best.work), key=lambda a: a.work)
    return best


def entry(peer: Peer, case: Case, goals: Tensor) -> tuple[Callable[[], None], list[Attempt]]:
    """The peer's fastest run. It solves a batch an image at a time, stopping each on arrival."""
    samples, best = [case.sample(index) for index in range(len(case.x))], []
    for index, (sample, goal) in enumerate(zip(samples, goals.tolist())):
        if index < 8:
            best.append(tuned(peer, sample, goal))
        else:  # a turned copy of one of the eight photographs
            best.append(attempt(peer, sample, best[index % 8].parameters, goal, math.inf))

    def run() -> None:
        for sample, result in zip(samples, best):
            peer.run(sample, len(result.scores), None, *result.parameters)

    return run, best


def race(name: str, mu: float, peers: dict[str, Peer], options: argparse.Namespace) -> list[str]:
    case, own_case = CASES[name](mu), CASES[name](mu).to(options.device)
    check_maps(case.sample(0))
    models = {torchtv.TV(), *(peer.tv for peer in peers.values())}
    converged = {tv: converged_psnr(case, tv) for tv in models}
    entries = {label: entry(p, case, converged[p.tv] - MARGIN) for label, p in peers.items()}
    ours = functools.partial(torchtv.reconstruct, own_case.f, own_case.operator, mu=case.mu)
    solution, jobs = torchtv.solve(own_case.f, own_case.operator, mu=case.mu), {"torchtv": ours}
    times = best_times(jobs | {label: run for label, (run, _) in entries.items()})

    own = f"{1e3 * times['torchtv']:.1f} ms ({solution.iterations.float().mean():.0f})"
    gaps = own_case.score(solution.image).cpu() - converged[torchtv.TV()]
    row = [name, f"{case.mu:.5g}", own, f"{gaps.min():+.2f} dB"]
    for label, (_, attempts) in entries.items():
        over = "over " * any(math.isinf(result.work) for result in attempts)
        iterations = sum(len(result.scores) for result in attempts) / len(attempts)
        row.append(f"{over}{times[label] / times['torchtv']:.1f}× ({iterations:.0f})")
    if name == "dct256" and mu == 500 and options.plot and peers is not UNTUNED:
        scores = {label: attempts[0].scores for label, (_, attempts) in entries.items()}
        own_scores: list[float] = []
        ours(callback=lambda _, u: own_scores.append(float(torchtv.psnr(u, own_case.x))))
        plot(options.plot, {"torchtv": own_scores} | scores, times)
    return row


def plot(path: Path, scores: dict[str, list[float]], times: dict[str, float]) -> None:
    """Each run's measured time is spread evenly over its iterations."""
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="time (ms)", ylabel="RMS error", ylim=(0, 0.2))
    for label, values in scores.items():
        clock = torch.arange(1, len(values) + 1) * 1e3 * times[label] / len(values)
        axes.plot(clock, 10 ** (-torch.tensor(values) / 20), "o-", markevery=[-1], label=label)
    axes.set_title("256 × 256, scrambled DCT at 30%, μ = 500; a dot is where it stops")
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    parser.add_argument("--mu", nargs="+", type=float, default=[500.0, 10_000.0])
    parser.add_argument("--device", default="cpu", help="torchtv's; the peers stay on the CPU")
    parser.add_argument("--as-they-come", action="store_true", help="also race untuned peers")
    parser.add_argument("--tools", action="store_true", help="also race BART and scikit-image")
    parser.add_argument("--without", default="none", help="leave out the peers of this name")
    parser.add_argument("--plot", type=Path, help="where to draw error against time")
    options = parser.parse_args()
    describe_machine(options.device)
    warnings.simplefilter("ignore")

    def rows(names: list[str], mus: list[float], peers: dict[str, Peer]) -> Iterator[list[str]]:
        return (race(name, mu, peers, options) for name in names for mu in mus)

    header = ["Case", "μ", "torchtv (iterations)", "Its worst gap"]
    with threadpool_limits(1, user_api="blas"):  # NumPy's threads would fight PyTorch's
        peers = {name: peer for name, peer in TUNED.items() if options.without not in name}
        print_table([*header, *peers], rows(options.cases, options.mu, peers))
        if options.tools:
            print_table(tools.HEADER, tools.rows())
        if options.as_they_come:
            print_table([*header, *UNTUNED], rows(["dct256"], [500.0], UNTUNED))


if __name__ == "__main__":
    main()

"""Race `reconstruct` against DeepInverse, PyProximal and SigPy, to 0.1 dB of converged."""

import argparse
import contextlib
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from torch import Tensor

import torchtv
from benchmarks.cases import CASES, Case
from benchmarks.common import describe_machine, print_table, seconds
from benchmarks.peers import TUNED, UNTUNED, Peer

MARGIN = 0.1  # dB
PATIENCE = 15.0  # seconds that one attempt may take


class Arrived(Exception):
    pass


class Attempt(NamedTuple):
    seconds: float
    iterations: int
    parameters: tuple[float, ...]
    curve: list[tuple[float, float]]  # of seconds and PSNR


def converged_psnr(case: Case, tv: torchtv.TV) -> Tensor:
    """The PSNR of the minimiser that a solver with this model tends to."""
    options = {"mu": case.mu, "tv": tv, "tol": 1.5e-4}
    if case.x.is_complex() and tv.channels == "apart":  # real and imaginary parts uncoupled
        return torchtv.psnr(case.image(torchtv.reconstruct(case.f, case, **options)), case.x)
    return torchtv.psnr(torchtv.reconstruct(case.f, case.operator, **options), case.x)


def attempt(
    peer: Peer, case: Case, parameters: tuple[float, ...], goal: float, limit: float
) -> Attempt:
    """Run until the goal or the time limit, without counting the time spent on watching."""
    curve: list[tuple[float, float]] = []
    started = time.perf_counter()

    def watch(planes: Any) -> None:
        nonlocal started
        paused = time.perf_counter()
        image = case.image(torch.as_tensor(planes).reshape(1, -1, *case.operator.shape))
        curve.append((paused - started, float(torchtv.psnr(image, case.x))))
        started += time.perf_counter() - paused
        if curve[-1][1] >= goal or curve[-1][0] > limit:
            raise Arrived

    with contextlib.suppress(Arrived):
        peer.run(case, 5000, watch, *parameters)
    return Attempt(
        curve[-1][0] if curve[-1][1] >= goal else math.inf, len(curve), parameters, curve
    )


def tuned(peer: Peer, case: Case, goal: float) -> Attempt:
    """Search each parameter's values in turn, keeping the best of the others."""
    grid = peer.grid(case)
    first = tuple(values[0] for values in grid)
    peer.run(case, 2, None, *first)  # warm up
    best = attempt(peer, case, first, goal, PATIENCE)
    for index, values in enumerate(grid):
        for value in values[1:]:
            parameters = (*best.parameters[:index], value, *best.parameters[index + 1 :])
            trial = attempt(peer, case, parameters, goal, min(PATIENCE, best.seconds))
            best = trial if trial.seconds < best.seconds else best
    return best


def peer_time(peer: Peer, case: Case, goals: Tensor) -> tuple[float, Attempt]:
    """A batch is solved an image at a time, which is fastest for the peers on a CPU."""
    samples = [case.sample(index) for index in range(len(case.x))]
    # The eight photographs of a batch are tuned apart; their turned copies reuse the result.
    best = [tuned(peer, sample, float(goal)) for sample, goal in zip(samples[:8], goals)]
    for index in range(8, len(samples)):
        best.append(
            attempt(peer, samples[index], best[index % 8].parameters, float(goals[index]), PATIENCE)
        )
    total = sum(result.seconds for result in best)
    if total > 1:  # long enough for the one run to be a fair measurement
        return total, best[0]

    def run_all() -> None:
        for sample, result in zip(samples, best):
            peer.run(sample, result.iterations, None, *result.parameters)

    return seconds(run_all), best[0]


def race(name: str, mu: float, peers: dict[str, Peer], options: argparse.Namespace) -> list[str]:
    case = CASES[name](mu)
    goals = {
        tv: converged_psnr(case, tv) - MARGIN
        for tv in {torchtv.TV(), *(p.tv for p in peers.values())}
    }
    results = {label: peer_time(peer, case, goals[peer.tv]) for label, peer in peers.items()}
    case = case.to(options.device)

    def ours(**extra: Any) -> torchtv.Solution:
        return torchtv.solve(case.f, case.operator, mu=mu, **extra)

    solution, own_time = ours(), seconds(ours)
    gaps = torchtv.psnr(solution.image, case.x).cpu() - goals[torchtv.TV()] - MARGIN
    row = [name, f"{mu:g}", f"{1e3 * own_time:.1f} ms ({solution.iterations.float().mean():.0f})"]
    row.append(f"{gaps.min():+.2f} dB")
    for elapsed, best in results.values():
        if math.isinf(elapsed):
            row.append(f"over {PATIENCE / own_time:.0f}×")
        else:
            row.append(f"{elapsed / own_time:.1f}× ({best.iterations})")
    if name == "batch64" and options.compile:
        compiled = seconds(lambda: ours(compile=True))
        row[2] += f"; compiled {1e3 * compiled:.1f} ms"
    if name == "dct256" and mu == 500 and options.plot and peers is TUNED:
        scores: list[float] = []
        history = ours(
            history=True, callback=lambda _, u: scores.append(float(torchtv.psnr(u, case.x)))
        ).history
        # Watching slows a run, so each curve is scaled to the time measured without it.
        curves = {"torchtv": (own_time, list(zip(history.time.tolist(), scores)))}
        plot(
            options.plot, curves | {label: (t, best.curve) for label, (t, best) in results.items()}
        )
    return row


def plot(path: Path, curves: dict[str, tuple[float, list[tuple[float, float]]]]) -> None:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="time (ms)", ylabel="RMS error")
    for label, (total, curve) in curves.items():
        times, scores = torch.tensor(curve).T
        axes.plot(
            1e3 * total * times / times[-1], 10 ** (-scores / 20), "o-", markevery=[-1], label=label
        )
    axes.set_title("256 × 256, scrambled DCT at 30%, μ = 500; a dot is where it stops")
    axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--mu", nargs="+", type=float, default=[500.0, 10_000.0])
    parser.add_argument("--device", default="cpu", help="torchtv's; the peers stay on the CPU")
    parser.add_argument("--compile", action="store_true", help="also time the batch compiled")
    parser.add_argument("--as-they-come", action="store_true", help="also race untuned peers")
    parser.add_argument("--plot", type=Path, help="where to draw error against time")
    options = parser.parse_args()
    describe_machine(options.device)
    warnings.simplefilter("ignore")

    def rows(names: list[str], mus: list[float], peers: dict[str, Peer]) -> Iterator[list[str]]:
        return (race(name, mu, peers, options) for name in names for mu in mus)

    header = ["Case", "μ", "torchtv (iterations)", "Its worst gap"]
    with threadpool_limits(1, user_api="blas"):  # NumPy's threads would fight PyTorch's
        print_table([*header, *TUNED], rows(options.cases, options.mu, TUNED))
        if options.as_they_come:
            print_table([*header, *UNTUNED], rows(["dct256"], [500.0], UNTUNED))


if __name__ == "__main__":
    main()

"""Time against distance from the minimiser, for `reconstruct` and for other libraries."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from torch import Tensor

import torchtv
from benchmarks.common import Options, best_times, print_table
from benchmarks.peers.cases import CASES, Case
from benchmarks.peers.libraries import TUNED, UNTUNED, Peer
from benchmarks.peers.numpy_maps import check_maps

TOLS = (2.0, 2e-3, 2e-4)  # the loosest, the default and a tight one
USUAL = ["dct256", "ct128", "blur256", "denoise256"]
PATIENCE = 2.0  # seconds that one attempt may take


class Stop(Exception):
    pass


class Attempt(NamedTuple):
    parameters: tuple[float, ...]
    scores: list[float]  # the PSNR against the minimiser, after each iteration
    work: float  # infinite if it never arrived


def with_minimiser(case: Case, tv: torchtv.TV) -> Case:
    """The case with the minimiser of this model in place of the true image."""
    options = {"mu": case.mu, "regularizer": tv, "tol": 5e-6, "max_iter": 2000}
    if case.x.is_complex() and tv.channels == "apart":  # real and imaginary parts uncoupled
        return replace(case, x=case.image(torchtv.reconstruct(case.f, case, **options)))
    return replace(case, x=torchtv.reconstruct(case.f, case.operator, **options))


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


class Point(NamedTuple):
    case: str
    tol: float
    #: The root mean square, for images in [0, 1].
    distance: float
    seconds: dict[str, float]
    #: The peers that never came as near.
    short: set[str]


def points(name: str, mu: float, peers: dict[str, Peer], device: str) -> Iterator[Point]:
    """Each peer runs until it is as near its own minimiser as torchtv came with each `tol`."""
    case, own = CASES[name](mu), CASES[name](mu).to(device)
    check_maps(case.sample(0))
    models = {torchtv.TV(), *(peer.tv for peer in peers.values())}
    targets = {tv: with_minimiser(case, tv) for tv in models}
    for tol in TOLS:
        ours = functools.partial(torchtv.reconstruct, own.f, own.operator, mu=case.mu, tol=tol)
        goals = targets[torchtv.TV()].score(ours().cpu())
        entries = {label: entry(peer, targets[peer.tv], goals) for label, peer in peers.items()}
        times = best_times({"torchtv": ours} | {label: x[0] for label, x in entries.items()})
        short = {label for label, x in entries.items() if any(math.isinf(a.work) for a in x[1])}
        yield Point(name, tol, 10 ** (-float(goals.min()) / 20), times, short)


def row(point: Point) -> list[str]:
    (_, own), *others = point.seconds.items()
    ratios = (f"{'over ' * (label in point.short)}{time / own:.1f}×" for label, time in others)
    return [point.case, f"{point.tol:g}", f"{point.distance:.0e}", f"{1e3 * own:.1f} ms", *ratios]


def plot(path: Path, cases: dict[str, list[Point]]) -> None:
    figure = Figure(figsize=(9, 2.6 * math.ceil(len(cases) / 3) + 0.5), layout="constrained")
    for place, (name, found) in enumerate(cases.items(), 1):
        axes = figure.add_subplot(math.ceil(len(cases) / 3), 3, place, title=name)
        axes.set(xlabel="time (ms)", ylabel="distance from the minimiser")
        for label in found[0].seconds:
            reached = [x for x in found if label not in x.short]
            times = [1e3 * x.seconds[label] for x in reached]
            axes.loglog(times, [x.distance for x in reached], "o-", label=label)
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=100)


def main(options: Options) -> None:
    found = {}
    peers = {name: peer for name, peer in TUNED.items() if "DeepInverse" not in name}

    def rows(names: list[str], peers: dict[str, Peer]) -> Iterator[list[str]]:
        for name in names:
            found[name] = list(points(name, 500.0, peers, options.device))
            yield from map(row, found[name])

    header = ["Case", "`tol`", "Distance", "torchtv"]
    with threadpool_limits(1, user_api="blas"):  # NumPy's threads would fight PyTorch's
        print_table(
            [*header, *peers], rows(options.chosen(CASES) if options.only else USUAL, peers)
        )
        if options.output:
            plot(options.output / "work_precision.png", found)
        slow = {name: peer for name, peer in TUNED.items() if name not in peers} | UNTUNED
        print_table([*header, *slow], rows(["dct256"], slow))

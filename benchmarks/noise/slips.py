"""How often spoiled scans are mended with no option, and sound ones get a correction."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

import torchtv
from benchmarks.common import (
    Options,
    gaussian_kernel,
    half_turn,
    photograph,
    print_table,
    with_noise,
)
from benchmarks.solvers.stops import MUS, OPERATORS, images
from torchtv import operators as ops

SHAPE, NOISE = (24, 32), (0.01, 0.1)  # times the readings' standard deviation
#: Readings with a slip, and the scan of the same views that has none.
Spoiled = Iterator[tuple[Tensor, Tensor, ops.Operator]]


def scenes(shape: tuple[int, ...]) -> list[Tensor]:
    side, names = max(shape), ("astronaut", "coffee", "chelsea", "rocket")
    pictures = [
        *(photograph(side, name) for name in names),
        torchtv.phantom(side).relu().roll(2, 1),
    ]
    return [x[: shape[0], : shape[1]] for x in pictures]


def round_objects(shape: tuple[int, ...]) -> list[Tensor]:
    """A disc with a few grains, and concentric layers with the same."""
    i, j = torch.meshgrid(*(torch.arange(n) - n // 2.0 for n in shape), indexing="ij")
    grains = sum(((i - a).hypot(j - b) < 2.5).float() for a, b in ((-9, 5), (-2, -10), (8, -6)))
    disc = (i.hypot(j) < 0.42 * shape[0]).float()
    return [(disc + 2 * grains) / 3, (disc * (1 + i.hypot(j) // 4 % 2) + 2 * grains) / 4]


def spoiled_patterns(A: ops.Dense, x: Tensor, k: int) -> Spoiled:
    """A lag, an offset, inverted patterns and the other flattening."""
    f, inverted = A(x), (A.matrix.max() + A.matrix.min()) * x.sum() - A(x)
    for spoiled in (f.roll((1, -1, 2)[k % 3]), f + x.sum() * (1, 0.2)[k % 2], inverted):
        yield spoiled, f, A
    yield A.matrix @ x.T.flatten(), f, A


def spoiled_views(A: ops.Radon, x: Tensor, k: int) -> Spoiled:
    """Another centre, an offset and a full turn."""
    f, full = A(x), ops.Radon(A.shape, 2 * A.angles)
    moved = ops.Radon(A.shape, A.angles, center=A.center + (3, -2)[k % 2])
    yield moved(x), moved(x), moved
    yield f + f.mean() * (1, 0.5)[k % 2], f, A
    yield full(x), full(x), full


def spoiled_blur(A: ops.Blur, x: Tensor, k: int) -> Spoiled:
    """The scene goes on beyond the border, where the model wraps around."""
    reach = len(A.kernel) // 2
    scene = torch.nn.functional.pad(x[None], [reach] * 4, "reflect")[0]
    valid = ops.Blur(A.kernel, scene.shape, "valid")
    yield valid(scene), valid(scene), valid


def solved(f: Tensor, A: ops.Operator, **options: float) -> torchtv.Solution:
    with warnings.catch_warnings(action="ignore"):
        return torchtv.solve(f, A, **options)


def scanners() -> Iterator[tuple[str, ops.Operator]]:
    for count in (300, 1500):
        on = (torch.rand(count, SHAPE[0] * SHAPE[1]) < 0.5).float()
        yield f"0/1, {count} readings", ops.Dense(on, SHAPE)
        yield f"±1, {count} readings", ops.Dense(2 * on - 1, SHAPE)
    for views in (20, 90):
        yield f"CT, {views} views", ops.Radon((48, 48), half_turn(views))
    yield "Gaussian blur", ops.Blur(gaussian_kernel(1.5), (64, 64))
    yield "Motion blur", ops.Blur(torch.eye(7) / 7, (64, 64))


def error(u: Tensor, x: Tensor) -> Tensor:
    """Within the picture, if the image reaches beyond it."""
    reach = (len(u) - len(x)) // 2
    return (u[reach : reach + x.shape[0], reach : reach + x.shape[1]] - x).norm()


def spoiled_rows(options: Options) -> Iterator[list[object]]:
    totals = torch.zeros(3)
    for name, A in (case for case in scanners() if options.chosen(case[:1])):
        spoil = {ops.Radon: spoiled_views, ops.Blur: spoiled_blur}.get(type(A), spoiled_patterns)
        pictures = scenes(A.shape) + (round_objects(A.shape) if "CT" in name else [])
        counts = torch.zeros(3)
        for k, (x, level) in enumerate((x, level) for x in pictures for level in NOISE):
            noise = level * A(x).std() * torch.randn_like(A(x))
            plain = solved(A(x) + noise, A)
            counts[2] += bool(plain.corrections)
            for f, sound, B in spoil(A, x, k):
                best = plain if B is A else solved(sound + noise, B)
                ratio = error(solved(f + noise, A).image, x) / error(best.image, x)
                counts[:2] += torch.tensor([1, 20 * ratio.log10() < 1])
        totals += counts
        yield [name, int(counts[0]), f"{counts[1] / counts[0]:.0%}", int(counts[2])]
    yield ["All", int(totals[0]), f"{totals[1] / totals[0]:.0%}", int(totals[2])]


def sound_scans() -> Iterator[tuple[str, Tensor, ops.Operator]]:
    """Those of `benchmarks.solvers stops`."""
    for index, (name, build) in enumerate(OPERATORS.items()):
        torch.manual_seed(100 + index)
        A, mu = build(), torch.tensor(MUS).roll(3 * index + 1)
        for k, (f, sigma) in enumerate(zip(A(images(A.shape[0])), (1 / mu).clamp(1e-3, 0.1))):
            yield f"{name}, image {k}", with_noise(f, float(sigma)), A


def main(options: Options) -> None:
    torch.manual_seed(0)
    header = ["Scanner", "Spoiled", "Within 1 dB of the sound scan", "Sound ones corrected"]
    print_table(header, spoiled_rows(options))
    found = {
        name: solved(f, A, max_iter=1).corrections
        for name, f, A in sound_scans()
        if options.chosen([name])
    }
    print(f"{sum(map(bool, found.values()))} of {len(found)} more sound scans got a correction")
    for name in filter(found.get, found):
        print(f"{name}: {found[name]}")

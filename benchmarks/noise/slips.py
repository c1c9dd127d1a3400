"""How often spoiled scans get a `FitWarning` that names their slip, and sound ones get any."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

import torchtv
from benchmarks.common import Options, half_turn, photograph, print_table, with_noise
from benchmarks.solvers.stops import MUS, OPERATORS, images
from torchtv import operators as ops

SHAPE, NOISE = (24, 32), (0.01, 0.1)  # times the readings' standard deviation
Spoiled = Iterator[tuple[str, str, Tensor]]


def scenes(shape: tuple[int, ...]) -> list[Tensor]:
    side, names = max(shape), ("astronaut", "coffee", "chelsea", "rocket")
    pictures = [
        *(photograph(side, name) for name in names),
        torchtv.phantom(side).relu().roll(2, 1),
    ]
    return [x[: shape[0], : shape[1]] for x in pictures]


def spoiled_patterns(A: ops.Dense, x: Tensor, k: int) -> Spoiled:
    """Each slip, with the option that its warning must name, and its readings."""
    f, lag = A(x), (1, -1, 2)[k % 3]
    yield "Shift", f"--lag {lag}", f.roll(lag)
    yield "Offset", "--offset", f + x.sum() * (1, 0.2)[k % 2]
    yield "Inverted", "--inverted", (A.matrix.max() + A.matrix.min()) * x.sum() - f
    yield "Flattening", "--order", A.matrix @ x.T.flatten()


def spoiled_views(A: ops.Radon, x: Tensor, k: int) -> Spoiled:
    f = A(x)
    yield "Shift", "--center", f.roll((3, -2)[k % 2], -1)
    yield "Offset", "--offset", f + f.mean() * (1, 0.5)[k % 2]
    yield "Full turn", "--arc 360", ops.Radon(A.shape, 2 * A.angles)(x)


def warning(f: Tensor, A: ops.Operator, mu: str | None) -> str:
    with warnings.catch_warnings(record=True, action="always") as caught:
        torchtv.reconstruct(f, A, mu=mu, tol=0, max_iter=1)
    return " ".join(str(x.message) for x in caught if x.category is torchtv.FitWarning)


def scanners() -> Iterator[tuple[str, ops.Operator]]:
    for count in (300, 1500):
        on = (torch.rand(count, SHAPE[0] * SHAPE[1]) < 0.5).float()
        yield f"0/1, {count} readings", ops.Dense(on, SHAPE)
        yield f"±1, {count} readings", ops.Dense(2 * on - 1, SHAPE)
    for views in (20, 90):
        yield f"CT, {views} views", ops.Radon((48, 48), half_turn(views))


def spoiled_rows() -> Iterator[list[str]]:
    totals = torch.zeros(4)
    for name, A in scanners():
        spoil, found, alarms = spoiled_views if "CT" in name else spoiled_patterns, [], 0
        for k, (x, level) in enumerate((x, level) for x in scenes(A.shape) for level in NOISE):
            noise = level * A(x).std() * torch.randn_like(A(x))
            alarms += bool(warning(A(x) + noise, A, "auto"))
            for _, option, f in spoil(A, x, k):
                message = warning(f + noise, A, "auto")
                found.append(
                    [1, bool(message), option in message, bool(warning(f + noise, A, None))]
                )
        totals += (counts := torch.tensor(found).sum(0))
        yield [
            name,
            str(int(counts[0])),
            *(f"{x / counts[0]:.0%}" for x in counts[1:]),
            str(alarms),
        ]
    yield ["All", str(int(totals[0])), *(f"{x / totals[0]:.0%}" for x in totals[1:]), ""]


def sound_scans() -> Iterator[tuple[str, Tensor, ops.Operator]]:
    """Those of `benchmarks.solvers stops`."""
    for index, (name, build) in enumerate(OPERATORS.items()):
        torch.manual_seed(100 + index)
        A, mu = build(), torch.tensor(MUS).roll(3 * index + 1)
        for k, (f, sigma) in enumerate(zip(A(images(A.shape[0])), (1 / mu).clamp(1e-3, 0.1))):
            yield f"{name}, image {k}", with_noise(f, float(sigma)), A


def main(options: Options) -> None:
    torch.manual_seed(0)
    header = [
        "Scanner",
        "Spoiled",
        "Warned",
        "Right cause",
        'Warned without "auto"',
        "False alarms",
    ]
    print_table(header, spoiled_rows())
    alarms = {name: warning(f, A, "auto") or warning(f, A, None) for name, f, A in sound_scans()}
    print(f"{sum(map(bool, alarms.values()))} of {len(alarms)} sound scans got a warning")
    for name in filter(alarms.get, alarms):
        print(f"{name}: {alarms[name]}")

"""How near the default comes to the best μ, and what its estimate of the noise costs."""

import time
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

import torchtv
from benchmarks.common import (
    Options,
    coil_maps,
    gaussian_kernel,
    half_turn,
    photograph,
    print_table,
    score,
    spokes,
    with_noise,
)
from benchmarks.noise.pictures import print_losses
from torchtv import operators

SIDE, RATIOS = 96, (20, 30, 40, 50)
GRID = 2.0 ** torch.arange(3, -4, -1)  # times σ, for `noise=`


def candidates() -> Iterator[tuple[str, operators.Operator]]:
    shape, mask = (SIDE, SIDE), operators.cartesian_mask((SIDE, SIDE), 0.35)
    yield "Denoising", operators.Identity(shape)
    yield "Gaussian blur", operators.Blur(gaussian_kernel(2), shape)
    yield "Valid box blur", operators.Blur(torch.ones(5, 5) / 25, shape, "valid")
    yield "Fourier", operators.Fourier(operators.variable_density_mask(shape, 0.4))
    yield "Four coils", operators.Fourier(mask, coils=coil_maps(4, SIDE))
    yield "Radial, 30 spokes", operators.NUFFT(spokes(30, SIDE), shape)
    yield "CT, 30 views", operators.Radon(shape, half_turn(30))
    blurred = operators.Blur(gaussian_kernel(1.5), (40, 40))(torch.eye(1600).view(-1, 40, 40))
    matrix = operators.Gaussian((40, 40), 0.6).matrix @ blurred.flatten(1)
    yield "Ill-conditioned matrix", operators.Dense(matrix, (40, 40))


def timed(f: Tensor, A: operators.Operator, **options: object) -> tuple[torchtv.Solution, float]:
    started = time.process_time()
    return torchtv.solve(f, A, **options), time.process_time() - started


def row(name: str, A: operators.Operator) -> list[str]:
    x = torch.stack([photograph(A.shape[0], name) for name in ("astronaut", "coffee", "chelsea")])
    clean = A(x)
    size = (clean.abs().square().flatten(1).sum(1) / (clean != 0).flatten(1).sum(1)).sqrt()
    losses, seconds = [], torch.zeros(4)
    for ratio in RATIOS:
        sigma = size * 10 ** (-ratio / 20)
        f = with_noise(clean, sigma.view(-1, *[1] * (clean.ndim - 1)), seed=ratio)
        grid = [torchtv.reconstruct(f, A, noise=sigma * factor, max_iter=200) for factor in GRID]
        best = score(torch.stack(grid), x, A).amax(0)
        (default, total), (auto, longer) = (timed(f, A, mu=mu) for mu in (None, "auto"))
        alone = [timed(f, A, mu=solution.mu)[1] for solution in (default, auto)]
        seconds += torch.tensor([total, longer, *alone])
        losses.append([(best - score(s.image, x, A)).max() for s in (default, auto)])
    default, auto = torch.tensor(losses).clamp_min(0).unbind(1)
    costs = (f"{cost:.1f}" for cost in seconds[:2] / seconds[2:] - 1)
    return [name, *(f"{loss:.2f}" for loss in (*default, auto.max())), *costs]


Scan = tuple[Tensor, operators.Operator, dict]


def bench_scans(x: Tensor, level: float) -> Iterator[tuple[str, Scan]]:
    """At a `level` of 1 the noise is strong, and at 100 faint."""
    for order in ("zigzag", "sequency", "cake-cutting"):
        A = operators.Hadamard(x.shape, 0.5, order=order, patterns="signed")
        yield "Coarse-to-fine Hadamard", (with_noise(A(x), 6 / level**0.5), A, {})
        on, off = (torch.poisson(30 * level * (x.sum() + y) / 2) for y in (A(x), -A(x)))
        yield "The same, photon noise", ((on - off) / (30 * level), A, {})
    for density in (0.05, 0.2):
        A = operators.Radon(x.shape, half_turn(60)) * density
        counts = torch.poisson(1e3 * level * (-A(x)).exp()).clamp_min(1)
        yield "CT, weighted by counts", (-(counts / 1e3 / level).log(), A, {"data_weight": counts})
    for gain in (1, 2.7, 16):
        for A in (operators.Identity(x.shape), operators.Blur(gaussian_kernel(1), x.shape)):
            f = (gain * torch.poisson(10 * level * A(x).clamp_min(0))).round()
            yield "Counts with a gain", (f, A * (10 * level * gain), {"fidelity": "poisson"})


def bench_rows() -> Iterator[list[str]]:
    losses: dict[str, list[float]] = {}
    torch.manual_seed(0)
    for x in (photograph(64, name) for name in ("astronaut", "coffee", "chelsea")):
        for level in (1, 10, 100):
            for name, (f, A, options) in bench_scans(x, level):
                found = torchtv.solve(f, A, **options)
                grid = [torchtv.reconstruct(f, A, mu=found.mu * k, **options) for k in GRID]
                loss = torchtv.psnr(torch.stack(grid), x).max() - torchtv.psnr(found.image, x)
                losses.setdefault(name, []).append(max(float(loss), 0))
    return ([name, f"{sum(x) / len(x):.2f}", f"{max(x):.2f}"] for name, x in losses.items())


def main(options: Options) -> None:
    header = ["Loss in dB", *(f"{ratio} dB" for ratio in RATIOS), '`"auto"`', "Cost", 'Of `"auto"`']
    with warnings.catch_warnings(action="ignore", category=torchtv.ConvergenceWarning):
        print_table(header, (row(*candidate) for candidate in candidates()))
        print_table(["Loss in dB", "Mean", "Worst"], bench_rows())
    print_losses()

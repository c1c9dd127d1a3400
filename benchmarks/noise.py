"""How near the default comes to the best μ, and what its estimate of the noise costs."""

import time
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

import torchtv
from benchmarks.common import (
    coil_maps,
    gaussian_kernel,
    half_turn,
    photograph,
    print_table,
    score,
    spokes,
    with_noise,
)
from benchmarks.picture_noise import print_losses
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


def main() -> None:
    header = ["Loss in dB", *(f"{ratio} dB" for ratio in RATIOS), '`"auto"`', "Cost", 'Of `"auto"`']
    with warnings.catch_warnings(action="ignore", category=torchtv.ConvergenceWarning):
        print_table(header, (row(*candidate) for candidate in candidates()))
    print_losses()


if __name__ == "__main__":
    main()

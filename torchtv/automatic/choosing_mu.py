"""Choose μ: from the noise level, from nothing at all, or for outliers by holding out data."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchtv._tensors import divide, generator
from torchtv.driver.solution import ConvergenceWarning, Solution, WarmStart
from torchtv.operators.base import Operator
from torchtv.operators.masks import Subset
from torchtv.problem.problem import Problem
from torchtv.problem.units import tv_pull, units

_NOISE_FREE = 300.0  # the signal-to-noise ratio assumed of data with no stated noise
_HELD_OUT = 0.2
_GRID = (0.25, 0.45, 0.8, 1.4, 2.5)  # times `mu_for_outliers`


def least_noise(problem: Problem) -> Tensor:
    """What is assumed of data that shows no noise."""
    return units(problem).contrast * problem.gain / _NOISE_FREE


def mu_for_noise(problem: Problem, noise: Tensor) -> Tensor:
    """μ for noise of this standard deviation per measurement.

    At the minimiser μAᵀ(f − Au) is the divergence of a field of unit vectors, so its entries are
    of order one. Back-projected noise has size σ · gain, which gives μ ≈ 1.65/(σ · gain) in any
    units. For orthonormal rows at 30% that is 3/σ. A mild factor, fitted on photographs, raises μ
    for clean data, whose texture is worth keeping, and lowers it for complete data.
    """
    gain = problem.gain
    signal = units(problem).contrast * gain
    noise = torch.where(noise > 0, noise, least_noise(problem))
    factor = (signal / noise).pow(0.17) * (1.25 - 0.45 * units(problem).sampling_ratio)
    return 1.65 * factor * tv_pull(problem) / (noise * gain)


def mu_for_outliers(problem: Problem) -> Tensor:
    """μ for the ℓ1 data term, whose multiplier has entries up to μ whatever the noise."""
    return 1.6 * tv_pull(problem) / problem.gain


Solve = Callable[[Tensor, Operator, Tensor, WarmStart | None], Solution]


@torch.no_grad()
def mu_by_holding_out(problem: Problem, solve: Solve) -> Tensor:
    """The μ of the ℓ1 data term that best predicts a fifth of the data from the rest.

    Generalised cross-validation sums squares, which outliers would decide alone.
    """
    layout, held = problem.layout, _held_out(problem)
    keep = layout.unpack_measurements(~held)
    rest, f = Subset(problem.operator, keep), problem.given * keep
    grid = torch.stack([factor * mu_for_outliers(problem) for factor in _GRID])
    state, errors = None, []
    for mu in grid:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solution = solve(f, rest, mu.reshape(layout.batch), state)
        misfit = (problem.A(layout.pack(solution.image)) - problem.f).abs() * held
        errors.append(misfit.sqrt().sum(-1, keepdim=True))
        state = solution.state
    return lowest_point(grid.log(), torch.stack(errors)).exp()


def _held_out(problem: Problem) -> Tensor:
    """A fixed random fifth, sparing the few measurements on which the coarse image depends."""
    draw = torch.rand(problem.f.shape[-1], generator=generator(0), device="cpu")
    smooth = problem.tv.solve(
        torch.randn(problem.back_projection.shape[1:], generator=generator(1), device="cpu")
        .to(problem.back_projection)
        .expand_as(problem.back_projection),
        torch.full_like(problem.mu, 1e-2),
    )
    spared = torch.zeros_like(problem.f, dtype=torch.bool)
    for response in (problem.flat_response.abs(), problem.A(smooth).abs()):
        typical = divide(response.sum(-1, keepdim=True), (response > 0).sum(-1, keepdim=True))
        spared |= response > 3 * typical
    return (draw < _HELD_OUT).to(spared.device) & ~spared


def lowest_point(x: Tensor, y: Tensor) -> Tensor:
    """The x of the least y along dimension 0, refined by a parabola through its neighbours."""
    best = y.argmin(0, keepdim=True)
    sides = [(best + shift).clamp(0, len(y) - 1) for shift in (-1, 1)]
    left, right = (x.gather(0, side) - x.gather(0, best) for side in sides)
    rise_left, rise_right = (y.gather(0, side) - y.gather(0, best) for side in sides)
    offset = (rise_left * right**2 - rise_right * left**2) / (rise_left * right - rise_right * left)
    return (x.gather(0, best) + offset.nan_to_num(0, 0, 0) / 2)[0]

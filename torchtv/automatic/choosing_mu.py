"""Choose μ: from the noise level, from nothing at all, or by holding out measurements."""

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
_FOLDS = 3  # one fifth alone can mislead by more than 1 dB
_GRID_RATIO = 2.5
_GRID_POINTS = 10


def mu_for_noise(problem: Problem, noise: Tensor) -> Tensor:
    """μ for noise of this standard deviation per measurement.

    At the minimiser μAᵀ(f − Au) is the divergence of a field of unit vectors, so its entries are
    of order one. Back-projected noise has size σ · gain, which gives μ ≈ 1.65/(σ · gain) in any
    units. For orthonormal rows at 30% that is 3/σ. A mild factor, fitted on photographs, raises μ
    for clean data, whose texture is worth keeping, and lowers it for complete data.
    """
    gain = problem.gain
    signal = units(problem).contrast * gain
    noise = torch.where(noise > 0, noise, signal / _NOISE_FREE)
    factor = (signal / noise).pow(0.17) * (1.25 - 0.45 * units(problem).sampling_ratio)
    return 1.65 * factor * tv_pull(problem) / (noise * gain)


def mu_for_outliers(problem: Problem) -> Tensor:
    """μ for the ℓ1 data term, whose multiplier has entries up to μ whatever the noise."""
    return 1.6 * tv_pull(problem) / problem.gain


Solve = Callable[[Tensor, Operator, Tensor, WarmStart | None], Solution]


@torch.no_grad()
def mu_by_holding_out(problem: Problem, solve: Solve) -> Tensor:
    """The μ on a geometric grid that best predicts held-out fifths of the data from the rest."""
    if problem.model.fidelity == "l1":
        first, ratio = mu_for_outliers(problem) / 4, _GRID_RATIO**0.4
    else:
        first, ratio = (
            mu_for_noise(problem, 2 * units(problem).contrast * problem.gain),
            _GRID_RATIO,
        )
    grid = [first * ratio**index for index in range(_GRID_POINTS)]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        errors = [_misfits(problem, solve, held, grid) for held in _folds(problem)]
    return first * ratio ** _lowest_point(torch.stack(errors).sum(0))


def _misfits(problem: Problem, solve: Solve, held: Tensor, grid: list[Tensor]) -> Tensor:
    """How badly each μ predicts the `held` measurements."""
    layout = problem.layout
    keep = layout.unpack_measurements(~held)
    rest, f = Subset(problem.operator, keep), problem.given * keep
    state, errors = None, []
    for mu in grid:
        solution = solve(f, rest, mu.reshape(layout.batch), state)
        misfit = (problem.A(layout.pack(solution.image)) - problem.f).abs() * held
        # Squares would let a few low frequencies, or outliers, decide alone.
        errors.append(misfit.sqrt().sum(-1, keepdim=True))
        state = solution.state
    return torch.stack(errors)


def _folds(problem: Problem) -> list[Tensor]:
    """Fixed random fifths, sparing the few measurements on which the coarse image depends."""
    draw = torch.rand(problem.f.shape[-1], generator=generator(0), device="cpu")
    fold = (draw / _HELD_OUT).floor().to(problem.f.device)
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
    return [(fold == index) & ~spared for index in range(_FOLDS)]


def _lowest_point(errors: Tensor) -> Tensor:
    """The fractional index of the minimum along dimension 0, by a parabola through three points."""
    middle = errors.argmin(0, keepdim=True).clamp(1, len(errors) - 2)
    left, centre, right = (errors.gather(0, middle + shift) for shift in (-1, 0, 1))
    return (middle + divide(left - right, 2 * (left - 2 * centre + right)).clamp(-1, 1))[0]

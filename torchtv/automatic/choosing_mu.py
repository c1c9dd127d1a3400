"""Choose μ: from the noise level, from nothing at all, or for outliers by holding out data."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.tensors import divide, generator
from torchtv.driver.algorithm import Algorithm, State
from torchtv.driver.running import solution_of
from torchtv.driver.solution import ConvergenceWarning, NoiseModel
from torchtv.kernels import splitting
from torchtv.problem.problem import Problem

_NOISE_FREE = 300.0  # the signal-to-noise ratio assumed of data with no stated noise
_TEXTURE = 0.17  # see `mu_for_noise`
_HELD_OUT = 0.2  # as in five-fold cross-validation
_GRID = (0.25, 0.45, 0.8, 1.4, 2.5)  # times `mu_for_outliers`


class Choice(NamedTuple):
    """μ for each sample, and what was found on the way to it."""

    noise: Tensor | None
    mu: Tensor
    model: NoiseModel | None = None
    #: For the prior: the noise's strength at each pixel, over its mean.
    weight: Tensor | None = None
    explained: Tensor | None = None
    #: Iterates of `PrimalDual` near the solution, if the choice was made on the problem itself.
    state: State = None


def least_noise(problem: Problem) -> Tensor:
    """What is assumed of data that shows no noise."""
    return problem.units.contrast * problem.data.gain / _NOISE_FREE


def mu_for_noise(problem: Problem, noise: Tensor) -> Tensor:
    """μ for noise of this standard deviation per measurement.

    At the minimiser μAᵀ(f − Au) is the divergence of a field of unit vectors, so its entries are
    of order one. Back-projected noise has size σ · gain, which gives μ ≈ 1.65/(σ · gain) in any
    units. For orthonormal rows at 30% that is 3/σ. A mild factor, fitted on photographs, raises μ
    for clean data, whose texture is worth keeping, and lowers it for complete data.
    """
    gain = problem.data.gain
    signal = problem.units.contrast * gain
    noise = torch.where(noise > 0, noise, least_noise(problem))
    factor = (signal / noise).pow(_TEXTURE) * (1.25 - 0.45 * problem.units.sampling_ratio)
    return 1.65 * factor * problem.strength / (noise * gain)


def noise_for_mu(problem: Problem, mu: Tensor) -> Tensor:
    """The inverse of `mu_for_noise`."""
    sigma = least_noise(problem)
    return sigma * (mu_for_noise(problem, sigma) / mu) ** (1 / (1 + _TEXTURE))


def mu_for_outliers(problem: Problem) -> Tensor:
    """μ for the ℓ1 data term, whose multiplier has entries up to μ whatever the noise."""
    return 1.6 * problem.strength / (problem.data.gain * problem.data.typical_weight)


@torch.no_grad()
def mu_by_holding_out(problem: Problem, solver: Algorithm) -> Tensor:
    """The μ of the ℓ1 data term that best predicts a fifth of the data from the rest.

    Generalised cross-validation sums squares, which outliers would decide alone.
    """
    layout, held = problem.layout, held_out(problem, _HELD_OUT, generator(0))
    weight = problem.data.fidelity.weighted((~held).to(problem.f.real.dtype))
    f, weight = layout.unpack_measurements(problem.f), layout.unpack_measurements(weight)
    rest = Problem(f, problem.A.operator, problem.model, data_weight=weight).replace(
        prior=problem.prior, weight=problem.weight
    )
    grid = torch.stack([factor * mu_for_outliers(problem) for factor in _GRID])
    state, errors = None, []
    for mu in grid:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solution = solution_of(solver, rest, mu, state=state)
        misfit = (problem.A(layout.pack(solution.image)) - problem.f).abs() * held
        errors.append(problem.data.fidelity.weighted(misfit.sqrt()).sum(-1, keepdim=True))
        state = solution.state
    return lowest_point(grid.log(), torch.stack(errors)).exp()


def held_out(problem: Problem, share: float, source: torch.Generator | None) -> Tensor:
    """A random share, sparing the few measurements on which the coarse image depends."""
    draw = torch.rand(problem.f.shape[-1], generator=source, device="cpu")
    return (draw < share).to(problem.f.device) & ~coarse_measurements(problem)


def coarse_measurements(problem: Problem) -> Tensor:
    like, shift = problem.layout.zeros(), problem.layout.per_sample(1e-2, "")  # ten pixels wide
    noise = torch.randn(like.shape[1:], generator=generator(1), device="cpu").to(like)
    smooth = splitting.solve(problem.prior.grid, noise.expand_as(like), shift)
    spared = torch.zeros_like(problem.f, dtype=torch.bool)
    for response in (problem.A.flat_response.abs(), problem.A(smooth).abs()):
        typical = divide(response.sum(-1, keepdim=True), (response > 0).sum(-1, keepdim=True))
        spared |= response > 3 * typical
    return spared


def lowest_point(x: Tensor, y: Tensor) -> Tensor:
    """The x of the least y along dimension 0, refined by a parabola through its neighbours."""
    best = y.argmin(0, keepdim=True)
    sides = [(best + shift).clamp(0, len(y) - 1) for shift in (-1, 1)]
    left, right = (x.gather(0, side) - x.gather(0, best) for side in sides)
    rise_left, rise_right = (y.gather(0, side) - y.gather(0, best) for side in sides)
    offset = (rise_left * right**2 - rise_right * left**2) / (rise_left * right - rise_right * left)
    return (x.gather(0, best) + offset.nan_to_num(0, 0, 0) / 2)[0]

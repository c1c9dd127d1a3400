"""The stopping rules: the paper's, and one from the optimality conditions."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._tensors import divide
from torchtv.driver.policies import Settings, State, StoppingRule
from torchtv.kernels.grid import TINY
from torchtv.kernels.norms import survey
from torchtv.problem.problem import Problem
from torchtv.problem.units import resolution, tv_pull, units

# These aim the default `tol` at 0.1 dB. They were chosen on BSD400 crops, ellipses, the race's
# images and scikit-image's; `benchmarks/defaults.py` tests them on others.
DEFAULT_TOL = 2e-3
_ALLOWED_ERROR = (0.35, 0.82)  # in general, and where A leaves no slow tail
_GAP_WEIGHT = 100.0
_FORCE_WEIGHT = 8.0
_BIAS_WEIGHT = 0.02
_NOISE_SHARE = 0.08  # of a slope, that stays uncertain where all is measured
#: With this, `tol` is about the relative distance from the minimiser.
_PER_WAY = 0.02
#: The steps still to come are taken to number as many as those made, within these limits.
_HORIZON = (12, 200)
_ROUNDINGS = 32  # that an iteration's transforms leave on a pixel
_SUM_ROUNDINGS = 3  # that summing leaves on a measurement; up to 1.8 were seen on 0/1 patterns


class RelativeChange(StoppingRule):
    """‖u⁺ − u‖/‖u‖, as in the paper."""

    def change(
        self, problem: Problem, old: State, new: State, settings: Settings, iteration: int
    ) -> Tensor:
        size = problem.length(old.image).clamp_min(torch.finfo(old.image.dtype).tiny)
        change = problem.length(new.image - old.image) / size
        jitter = resolution(problem)
        return change.masked_fill(change < 2 * jitter, 0) if isinstance(jitter, Tensor) else change


class Residuals(NamedTuple):
    """What is left of the conditions λᵢ ∈ ∂‖Dᵢu‖ and Dᵀλ + μAᵀ(Au − f) = 0, or their variants."""

    u: Tensor
    lam: Tensor
    #: An image: the second condition's residual is step/τ, and u moves by about as much.
    step: Tensor
    tau: Tensor
    #: The factor by which the step may understate the error, where the data step is inexact.
    lag: Tensor | None = None


class Optimality(StoppingRule):
    """The largest of three measures of the error, each free of units.

    They are the duality gap of the first condition, the residual of the second, and the way that u
    would still go at its present pace. Steps count by their 4-norm, so that a few pixels on their
    way are noticed. Errors count against the image's *detail*, which is about how wrong the
    minimiser itself is: the unmeasured share of a typical slope, plus the bias of TV. The typical
    slope is mean(√‖Dᵢu‖)², on which one bright pixel has little effect. `tol` bounds the
    way as a share of the contrast. It bounds the other errors by its fourth root: they keep the
    default safe, and a smaller `tol` need not chase them into rounding.
    """

    def __init__(
        self, residuals: Callable[..., Residuals], first: int, every: int, looks_back: bool
    ) -> None:
        self.residuals, self.looks_back = residuals, looks_back
        self.first, self.every = first, every

    def change(
        self, problem: Problem, old: State, new: State, settings: Settings, iteration: int
    ) -> Tensor:
        u, lam, step, tau, lag = self.residuals(problem, old, new, settings)
        tv, scales = problem.tv, problem.once("scales", lambda: _scales(problem))
        step = step if problem.channel_coverage is None else step * problem.channel_coverage
        means = survey(tv.grid, u, lam, step, scales.contrast, tv.weight, problem.coverage)
        # A typical slope, and less where few pixels hold all slopes, as in a phantom.
        slope = means.roots**3 * (means.lengths + TINY).rsqrt()
        detail = scales.bias.addcmul(scales.unmeasured, slope)
        gap, pace = means.gaps * scales.per_gap, means.fourths.sqrt().sqrt()
        horizon = min(max(iteration, _HORIZON[0]), _HORIZON[1])
        # `rounding` is a worst case. What lies below may be progress, until it has lasted long.
        jitter = scales.rounding * (horizon / _HORIZON[1])
        gap, pace = gap * (gap > jitter), pace * (pace > jitter)
        way = pace * horizon
        way = way if lag is None else way * lag
        error = (way.maximum(gap * _GAP_WEIGHT) / detail).maximum(pace * scales.per_force / tau)
        return ((error / _ALLOWED_ERROR[problem.operator.incoherent]) ** 4 * DEFAULT_TOL).maximum(
            way * _PER_WAY
        )


class _Scales(NamedTuple):
    """What does not change between reviews. Lengths are in multiples of the contrast."""

    contrast: Tensor
    unmeasured: Tensor
    bias: Tensor
    rounding: Tensor
    per_gap: Tensor | float
    per_force: Tensor


def _scales(problem: Problem) -> _Scales:
    _, contrast, _, ratio, brightness = units(problem)
    pull, tv = tv_pull(problem), problem.tv
    # Where A sees the mean more strongly than all else, Au and its rounding are that much larger.
    excess = divide(problem.length(problem.flat_response), problem.pixels**0.5 * problem.gain)
    roundings = (_SUM_ROUNDINGS * excess).clamp_min(_ROUNDINGS)
    rounding = brightness / contrast * roundings * resolution(problem)
    bias = rounding + torch.finfo(contrast.dtype).eps
    if not problem.exact and problem.model.fidelity == "l2":
        weakest = problem.mean_weight * min(factor for factor in tv.grid.factors if factor)
        shift = weakest / (problem.mu * problem.gain.square() * contrast)
        bias = bias.addcdiv(shift.clamp_max(1), ratio.sqrt(), value=_BIAS_WEIGHT)
    per_force = contrast * (_FORCE_WEIGHT / pull)
    unmeasured = (1 + _NOISE_SHARE - ratio) / tv.axis_scale
    if problem.coverage is not None:
        unmeasured = divide(
            unmeasured, problem.coverage.mean(problem.layout.dims, keepdim=True) ** 2.5
        )
    return _Scales(contrast, unmeasured, bias, rounding, 1 / pull, per_force)

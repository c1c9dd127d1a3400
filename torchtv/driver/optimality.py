"""The stopping rule from the optimality conditions."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.numbers import (
    Numbers,
    larger,
    quietly,
    smaller,
    suits_host,
    to_numbers,
    to_tensor,
)
from torchtv.driver.policies import Settings, State, StoppingRule
from torchtv.driver.stopping import ROUNDINGS
from torchtv.kernels.grid import TINY
from torchtv.problem.problem import Problem
from torchtv.problem.units import resolution

DEFAULT_TOL = 2e-3
#: With this, `tol` is about the relative distance from the minimiser.
_PER_DISTANCE = 0.02
# These aim the default `tol` at 0.1 dB. They were fitted on BSD400 crops, ellipses and four of
# scikit-image's photographs; `benchmarks.defaults` tests them on others.
_ALLOWED_ERROR = (0.35, 0.82)  # in general, and where A leaves no slow tail
_GAP_WEIGHT = 100.0
_BIAS_WEIGHT = 0.02
_NOISE_SHARE = 0.08  # of a slope, that stays uncertain where all is measured
#: The steps still to come are taken to number as many as those made, up to this.
_HORIZON = 200
#: What fills a hole is a guess even where slopes are few, so one 8-bit level is not chased there.
_HOLE_ERROR = 1 / 255
_SUM_ROUNDINGS = 3  # that summing leaves on a measurement; up to 1.8 were seen on 0/1 patterns


class Residuals(NamedTuple):
    """What is left of the conditions λ ∈ ∂φ(Lx) and Lᵀλ + μAᵀ(Au − f) = 0, or their variants."""

    #: The prior's unknowns.
    x: Tensor
    lam: Tensor
    #: How far an iteration moves u, in proportion to the second condition's residual.
    step: Tensor
    #: A factor for the remaining distance; an inexact data step understates it.
    condition: Tensor | float = 1.0


class Optimality(StoppingRule):
    """The larger of two measures of the error, each free of units.

    They are the duality gap of the first condition, and for the second the remaining distance: the
    step's length times the steps still to come. Steps count by their 4-norm, so that a few moving
    pixels are noticed. Errors count against the error that the minimiser itself is expected to
    have: the unmeasured share of a typical slope, plus the prior's bias. The typical slope is
    mean(√‖Dᵢu‖)², on which one bright pixel has little effect. `tol` bounds the remaining distance
    as a share of the contrast. It bounds the two relative errors by its fourth root: they keep
    the default safe, and a smaller `tol` need not chase them into rounding.
    """

    def __init__(
        self,
        problem: Problem,
        residuals: Callable[..., Residuals],
        first: int,
        every: int,
        looks_back: bool,
        gap_weight: float = _GAP_WEIGHT,
    ) -> None:
        super().__init__(problem)
        self.residuals, self.looks_back = residuals, looks_back
        self.first, self.every, self.gap_weight = first, every, gap_weight
        self.scales: _Scales | None = None

    def change(self, old: State, new: State, settings: Settings, iteration: int) -> Tensor:
        problem, A = self.problem, self.problem.A
        x, lam, step, condition = self.residuals(problem, old, new, settings)
        if A.plane_coverage is not None and A.plane_coverage is not A.coverage:
            step = step * A.plane_coverage
        means = problem.prior.averages(x, lam, step, problem.units.contrast, A.coverage)
        host = suits_host(step)
        roots, lengths, gaps, fourths, condition = to_numbers(host, *means, condition)
        with quietly(step):
            scales = self.scales = self.scales or _scales(problem, settings["mu"], host)
            # A typical slope, and less where few pixels hold all slopes, as in a phantom.
            slope = roots**3 / (lengths + TINY) ** 0.5
            expected_error = scales.bias + scales.unmeasured * slope
            gap, length = gaps / scales.strength, fourths**0.25
            horizon = min(iteration, _HORIZON)
            # `rounding` is a worst case. What lies below may be progress, until it has lasted long.
            jitter = scales.rounding * (horizon / _HORIZON)
            gap, length = gap * (gap > jitter), length * (length > jitter)
            remaining = length * (horizon * condition)
            error = larger(remaining, gap * self.gap_weight) / expected_error
            allowed = _ALLOWED_ERROR[A.operator.incoherent]
            change = larger(error**4 * (DEFAULT_TOL / allowed**4), remaining * _PER_DISTANCE)
        return to_tensor(change, means.roots)


class _Scales(NamedTuple):
    """What does not change between reviews. Lengths are in multiples of the contrast."""

    unmeasured: Numbers
    bias: Numbers
    rounding: Numbers
    strength: Numbers


def _scales(problem: Problem, mu: Tensor, host: bool) -> _Scales:
    A, data, layout, prior = problem.A, problem.data, problem.layout, problem.prior
    eps, weakest = torch.finfo(mu.dtype).eps, prior.weakest_strength(problem.units.contrast)
    _, contrast, _, ratio, brightness = to_numbers(host, *problem.units)
    mean, gain, jitter = to_numbers(host, layout.length(A.flat_response), A.gain, resolution(data))
    strength, weakest, stiffness = to_numbers(host, problem.strength, weakest, mu * data.stiffness)
    # Where A sees the mean more strongly than all else, Au and its rounding are that much larger.
    roundings = larger(mean / gain * (_SUM_ROUNDINGS / layout.pixels**0.5), ROUNDINGS)
    rounding = brightness / contrast * roundings * jitter
    bias = rounding + eps
    if not (data.fidelity.hard or data.fidelity.robust):
        bias = bias + _BIAS_WEIGHT * smaller(weakest / (stiffness * contrast), 1) / ratio**0.5
    if A.operator.leaves_holes:
        bias = bias + _HOLE_ERROR
    unmeasured = (1 + _NOISE_SHARE - ratio) / prior.grid.gain
    if A.coverage is not None:  # the mean root enters `slope` cubed, over the root of a mean
        [share] = to_numbers(host, A.coverage.mean(layout.dims, keepdim=True))
        unmeasured = unmeasured / larger(share, eps) ** 2.5
    return _Scales(unmeasured, bias, rounding, strength)

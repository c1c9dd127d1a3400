"""The stopping measures: from the optimality conditions, or from the images alone."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.devices import (
    Numbers,
    larger,
    quietly,
    smaller,
    suits_host,
    to_numbers,
    to_tensor,
)
from torchtv.common.tensors import divide
from torchtv.kernels.grid import TINY
from torchtv.problem.problem import Problem

#: The roundings that an iteration's transforms leave on a pixel: about log₂ of its pixels, twice.
ROUNDINGS = 32
DEFAULT_TOL = 2e-3
_SMALL_IMAGE = 64 * 64  # the smallest on which the rule was fitted
#: With this, `tol` is about the relative distance from the minimiser.
_PER_DISTANCE = 0.02
# These aim the default `tol` at 0.1 dB. They were fitted on BSD400 crops, ellipses and four of
# scikit-image's photographs; `benchmarks.solvers stops` tests them on others.
_ALLOWED_ERROR = (0.35, 0.82)  # in general, and where A leaves no slow tail
GAP_WEIGHT = 100.0
_BIAS_WEIGHT = 0.02
_NOISE_SHARE = 0.08  # of a slope, that stays uncertain where all is measured
#: The steps still to come are taken to number as many as those made, up to this.
_HORIZON = 200
#: What fills a hole is a guess even where slopes are few, so one 8-bit level is not chased there.
_HOLE_ERROR = 1 / 255
_SUM_ROUNDINGS = 3  # that summing leaves on a measurement; up to 1.8 were seen on 0/1 patterns


def optimality(
    problem: Problem,
    mu: Tensor,
    iteration: int,
    x: Tensor,
    lam: Tensor,
    step: Tensor,
    condition: Tensor | float = 1.0,
    gap_weight: float = GAP_WEIGHT,
) -> Tensor:
    """What is left of the conditions λ ∈ ∂φ(Lx) and Lᵀλ + μAᵀ(Au − f) = 0, free of units.

    It is the larger of the first condition's duality gap and the second's remaining distance: the
    step's length times the steps still to come. Steps count by their 4-norm, so that a few moving
    pixels are noticed. Errors count against the error that the minimiser itself is expected to
    have: the unmeasured share of a typical slope, plus the prior's bias. The typical slope is
    mean(√‖Dᵢu‖)², on which one bright pixel has little effect. `tol` bounds the remaining distance
    as a share of the contrast. It bounds the two relative errors by its fourth root: they keep
    the default safe, and a smaller `tol` need not chase them into rounding.

    x holds the prior's unknowns, and `step` is how far an iteration moves u. An inexact data step
    understates the remaining distance by the factor `condition`.
    """
    A, notes = problem.A, problem.notes
    if A.plane_coverage is not None and A.plane_coverage is not A.coverage:
        step = step * A.plane_coverage
    means = problem.prior.averages(x, lam, step, problem.units.contrast, A.coverage)
    host = suits_host(step)
    roots, lengths, gaps, fourths, factor = to_numbers(host, *means, condition)
    with quietly(step):
        scales = notes["scales"] = notes.get("scales") or _scales(problem, mu, host)
        # A typical slope, and less where few pixels hold all slopes, as in a phantom.
        slope = roots**3 / (lengths + TINY) ** 0.5
        expected_error = scales.bias + scales.unmeasured * slope
        gap, length = gaps / scales.strength, fourths**0.25
        horizon = min(iteration, _HORIZON)
        # `rounding` is a worst case. What lies below may be progress, until it has lasted long.
        jitter = scales.rounding * (horizon / _HORIZON)
        gap, length = gap * (gap > jitter), length * (length > jitter)
        remaining = length * (horizon * factor)
        error = larger(remaining, gap * gap_weight) / expected_error
        allowed = _ALLOWED_ERROR[A.operator.traits.incoherent]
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
    mean, gain, jitter = to_numbers(
        host, layout.length(A.flat_response), A.gain, problem.resolution
    )
    strength, weakest, stiffness = to_numbers(host, problem.strength, weakest, mu * data.stiffness)
    # Where A sees the mean more strongly than all else, Au and its rounding are that much larger.
    roundings = larger(mean / gain * (_SUM_ROUNDINGS / layout.pixels**0.5), ROUNDINGS)
    rounding = brightness / contrast * roundings * jitter
    bias = rounding + eps
    if not (data.fidelity.hard or data.fidelity.robust):
        bias = bias + _BIAS_WEIGHT * smaller(weakest / (stiffness * contrast), 1) / ratio**0.5
    if A.operator.traits.leaves_holes:
        bias = bias + _HOLE_ERROR
    unmeasured = (1 + _NOISE_SHARE - ratio) / prior.grid.gain
    if A.coverage is not None:  # the mean root enters `slope` cubed, over the root of a mean
        [share] = to_numbers(host, A.coverage.mean(layout.dims, keepdim=True))
        unmeasured = unmeasured / larger(share, eps) ** 2.5
    return _Scales(unmeasured, bias, rounding, strength)


def relative_change(problem: Problem, old: Tensor, new: Tensor) -> Tensor:
    """‖u⁺ − u‖/‖u‖, as in the paper."""
    length, jitter = problem.layout.length, problem.resolution
    change = length(new - old) / length(old).clamp_min(torch.finfo(old.dtype).tiny)
    return change.masked_fill(change < 2 * jitter, 0) if isinstance(jitter, Tensor) else change


def distance_to_limit(problem: Problem, u: Tensor, iteration: int, every: int) -> Tensor:
    """The distance that the image has still to go, relative to its variations, for any method.

    If the distance d covered between reviews falls by the factor r, then d/(1 − r) remains
    (Aitken). A slower mode may hide below, so at least as many reviews as so far are assumed.
    Steps that are merely short do not fall, and so do not pass for convergence.
    """
    layout = problem.layout
    # The image at the last review, the distance covered before it, and the verdict.
    last, before, change = problem.notes.get("review", (None, None, None))
    if last is None:
        distance = 0 * layout.length(u)
        change = distance + 1
    elif iteration % every:
        return change
    else:
        distance = layout.length(u - last)
        rounding = ROUNDINGS * torch.finfo(u.dtype).eps * layout.length(u)
        reviews = divide(before, before - distance).clamp_min(iteration / every)
        variations = layout.length(u - u.mean(layout.dims, keepdim=True))
        change = (
            distance * reviews / variations.maximum(problem.units.contrast * layout.pixels**0.5)
        )
        change = change.masked_fill(distance >= before, 1).masked_fill(distance <= rounding, 0)
    problem.notes["review"] = u, distance, change
    return change


def default_tol(shape: tuple[int, ...]) -> float:
    """The errors of a small image average out less, and precision costs little there."""
    return DEFAULT_TOL * min(max(math.prod(shape) / _SMALL_IMAGE, 0.05), 1.0)

"""A cheap first estimate, and the units that it reveals. Step sizes and tolerances rest on them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._tensors import divide, is_concrete, pad_dims
from torchtv.kernels.launch import is_plain
from torchtv.problem.problem import Problem

#: A flat image has no contrast; this share of its brightness stands in, about one 8-bit level.
_LEAST_CONTRAST = 3e-3


class Units(NamedTuple):
    #: The constant image that fits the data best.
    flat: Tensor
    #: The size of the image's variations.
    contrast: Tensor
    #: ‖Ad‖²/‖d‖² along the first descent direction d: a typical non-zero eigenvalue of AᵀA.
    curvature: Tensor
    #: Roughly the number of measurements per pixel: the mean eigenvalue over a typical one.
    sampling_ratio: Tensor
    #: The root mean square of `first_estimate`.
    brightness: Tensor


def units(problem: Problem) -> Units:
    if "units" not in problem.per_sample:
        problem.per_sample["descent"], problem.per_sample["units"] = _estimate(problem)
    return problem.per_sample["units"]


def first_estimate(problem: Problem) -> Tensor:
    """The best constant image, improved by one step of steepest descent; or the caller's start."""
    if "x0" in problem.per_sample:
        return problem.per_sample["x0"]
    return units(problem).flat + _descent(problem)


def smooth_estimate(problem: Problem) -> Tensor:
    """That step through a low-pass filter, which removes most of its aliasing noise."""
    if "x0" in problem.per_sample:
        return problem.per_sample["x0"]
    flat, _, curvature, ratio, _ = units(problem)
    descent, tv = _descent(problem), problem.tv
    # Wiener's filter for a spectrum that falls as 1/ω², under white aliasing of (1 − ratio)/ratio.
    smooth = tv.solve(descent, ratio / (1 - ratio) * (tv.axis_scale**2 / 2))
    smooth = divide(smooth, problem.length(smooth))
    length = divide(
        curvature * problem.dot(smooth, descent), problem.length(problem.A(smooth)) ** 2
    )
    return flat.addcmul(length, smooth)


def tv_pull(problem: Problem) -> Tensor | float:
    """The typical size of Dᵀλ, for the multipliers λ of TV."""
    return problem.mean_weight * problem.tv.axis_scale


def unresolved_curvature(problem: Problem) -> Tensor:
    """What an inexact data step takes for the eigenvalues of AᵀA that it cannot tell apart."""
    return problem.gain.square() if problem.preconditioner.ndim else units(problem).curvature


def resolution(problem: Problem) -> Tensor | float:
    """The relative rounding error of A. A user's operator may multiply in TF32, so it is tried."""
    eps = torch.finfo(problem.mu.dtype).eps
    if not problem.operator.opaque or is_plain(problem.f) or not is_concrete(problem.f):
        return eps

    def measure() -> Tensor:
        u = first_estimate(problem)
        once = problem.A(u)
        return divide(problem.length(problem.A(3 * u) / 3 - once), problem.length(once)) + eps

    return problem.once("resolution", measure)


def _descent(problem: Problem) -> Tensor:
    """It is handed over once and derived again after that, so as not to hold a whole image."""
    kept = problem.per_sample.pop("descent", None)
    return _estimate(problem)[0] if kept is None else kept


def _estimate(problem: Problem) -> tuple[Tensor, Units]:
    layout, flat, root = problem.layout, problem.flat_response, problem.pixels**0.5
    squared_gain, energy = problem.gain.square(), problem.dot(flat, flat)
    level = divide(problem.dot(flat, problem.f), energy * (energy > 1e-8 * root**2 * squared_gain))
    direction = problem.At(problem.f.addcmul(level, flat, value=-1))
    size = problem.length(direction)
    seen = problem.frame_bound
    if seen is None:  # normalised first: the square of AAᵀf can leave the range of float32
        seen = problem.length(problem.A(divide(direction, size))).square()
    curvature = torch.where(seen * size > 0, seen, squared_gain)
    contrast = (size / (root * curvature)).add(level.abs(), alpha=_LEAST_CONTRAST)
    brightness = contrast.hypot(level.detach()).detach()
    contrast = torch.where(contrast > 0, contrast, 1)
    ratio = (squared_gain / curvature).clamp(0.01, 0.99)
    if layout.complex:  # the level is real, and real and imaginary planes alternate
        level = level * pad_dims(
            1 - torch.arange(layout.planes, device=level.device) % 2, len(layout.shape)
        )
    return direction / curvature, Units(level, contrast, curvature, ratio, brightness)

"""The units that a first step reveals. Step sizes and tolerances rest on them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.devices import is_plain
from torchtv.common.tensors import divide, hypot, is_concrete, or_one, pad_dims
from torchtv.problem.data_term import DataTerm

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
    #: The root mean square of the first estimate.
    brightness: Tensor


def look_at(data: DataTerm) -> tuple[Tensor, Units]:
    """One step of steepest descent from the best constant image, and the units."""
    A, layout, weight = data.A, data.A.layout, data.relative_weight
    flat, root, squared_gain = (
        A.flat_response.to(data.f.dtype),
        layout.pixels**0.5,
        data.gain.square(),
    )

    def weighted(x: Tensor) -> Tensor:
        return x if weight is None else x * weight

    energy = layout.dot(weighted(flat), flat)
    energy = energy * (energy > 1e-8 * root**2 * squared_gain)
    level = divide(layout.dot(weighted(flat), data.f), energy)
    direction = A.H(weighted(data.f.addcmul(level, flat, value=-1)))
    size = layout.length(direction)
    known = data.is_plain and not A.operator.opaque and data.exact_step is not None
    if known and (bound := A.operator.frame_bound(layout.example)) is not None:
        seen = A.per_sample(bound)
    else:  # normalised first: the square of AAᵀf can leave the range of float32
        mapped = A(divide(direction, size))
        seen = layout.dot(weighted(mapped), mapped)
    curvature = torch.where(seen * size > 0, seen, squared_gain)
    contrast = (size / (root * curvature)).add(level.abs(), alpha=_LEAST_CONTRAST)
    brightness = hypot(contrast.detach(), level.detach())
    contrast = or_one(contrast)
    ratio = (squared_gain / curvature).clamp(0.01, 0.99)
    if layout.complex:  # the level is real, and real and imaginary planes alternate
        is_real = 1 - torch.arange(layout.planes, device=level.device) % 2
        level = level * pad_dims(is_real, len(layout.shape))
    return direction / curvature, Units(level, contrast, curvature, ratio, brightness)


def resolution(data: DataTerm) -> Tensor | float:
    """The relative rounding error of A. A user's operator may multiply in TF32, so it is tried."""
    A, eps = data.A, torch.finfo(data.f.dtype).eps
    if not A.operator.opaque or is_plain(data.f) or not is_concrete(data.f):
        return eps
    u = data.back_projection / A.squared_norm
    once = A(u)
    return divide(A.layout.length(A(3 * u) / 3 - once), A.layout.length(once)) + eps

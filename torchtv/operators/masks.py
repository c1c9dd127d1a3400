"""What a sampling mask may look like, and how to leave out what it does not measure."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._checks import all_finite, check_finite
from torchtv._tensors import as_float, as_tensor, is_concrete, match_precision
from torchtv.kernels.launch import is_plain
from torchtv.operators.base import Operator


def as_mask(value: Any) -> Tensor:
    """Real weights. A picture's 0 and 255 mean no and yes, and a masked entry means no."""
    given = as_tensor(value.filled(0) if np.ma.isMaskedArray(value) else value, "mask")
    mask = as_float(given, "mask")
    if mask.is_complex():
        raise ValueError(f"mask must be boolean or real, got {mask.dtype}")
    check_finite(mask, "mask")
    if given.dtype == torch.bool or mask.requires_grad or not is_concrete(mask) or not mask.numel():
        return mask
    top = float(mask.max())
    if top in (255, 65535) and ((mask == 0) | (mask == top)).all():
        warnings.warn(
            f"mask holds 0 and {top:.0f}, and is taken as 0 and 1; pass mask > 0 to say so, "
            f"or scale the operator by {top:.0f} if those are weights",
            stacklevel=3,
        )
        return mask / top
    if top >= 128 and (not given.is_floating_point() or top == 255):
        warnings.warn(
            f"mask holds values up to {top:.0f}, which multiply the measurements; "
            f"if it is a picture of where to sample, pass mask > {top // 2:.0f}",
            stacklevel=3,
        )
    return mask


def masked(x: Tensor, mask: Tensor) -> Tensor:
    """mask · x, in which NaN and infinity count as nothing where the mask is zero."""
    if not (is_plain(x) and all_finite(x)):
        x = torch.where((mask == 0) & ~x.isfinite(), 0, x)
    return x * match_precision(mask, x)


class Subset(Operator):
    """`inner` without the measurements where `keep`, which has their shape, is False."""

    keep: Tensor

    def __init__(self, inner: Operator, keep: Tensor) -> None:
        super().__init__(inner.shape, inner.measurement_shape)
        self.inner = inner
        self.register_buffer("keep", keep)
        self.opaque, self.mixes_channels = True, inner.mixes_channels

    def _forward(self, x: Tensor) -> Tensor:
        return self.inner(x) * self.keep

    def _adjoint(self, f: Tensor) -> Tensor:
        return self.inner.adjoint(f * self.keep)

    def coverage(self, like: Tensor) -> Tensor | None:
        return self.inner.coverage(like)

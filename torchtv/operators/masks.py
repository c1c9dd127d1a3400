"""What a sampling mask may look like, and how to leave out what it does not measure."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv.common.autograd import apply_linear
from torchtv.common.checks import broadcasts_to, check_finite
from torchtv.common.tensors import (
    as_float,
    as_tensor,
    divide,
    is_concrete,
    is_tracked,
    match_precision,
)
from torchtv.kernels.sampling import apply_mask
from torchtv.operators.algebra import Wrapper
from torchtv.operators.base import DataStep, Operator
from torchtv.operators.core.preconditioner import Preconditioner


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
    mask = match_precision(mask, x)
    if is_tracked(mask) or not broadcasts_to(mask.shape, x.shape):
        return apply_mask(x, mask)
    return apply_linear(lambda y: apply_mask(y, mask), lambda y: y * mask, x)


class Weighted(Wrapper):
    """`inner` with its measurements times `keep`, which has their shape; False leaves one out."""

    keep: Tensor

    def __init__(self, inner: Operator, keep: Tensor) -> None:
        super().__init__(inner)
        self.opaque, self.traits = True, self.traits._replace(incoherent=False)
        self.register_buffer("keep", keep)

    def _forward(self, x: Tensor) -> Tensor:
        return self.inner(x) * self.keep

    def _adjoint(self, f: Tensor) -> Tensor:
        return self.inner.adjoint(f * self.keep)

    def data_step(self, f: Tensor) -> DataStep | None:
        if not self.inner.traits.direct:
            return super().data_step(f)
        power = self.keep * self.keep * self.inner.norm(self.inner.image_like(f)).square()
        return lambda v, damping: v + self.adjoint(divide(f - self(v), power + damping))

    def preconditioner(self, like: Tensor) -> Preconditioner:
        if self.keep.dtype == torch.bool:  # released networks depend on the probed one
            return super().preconditioner(like)
        rank = self.keep.ndim - (like.ndim - self.ndim)
        return self.inner.preconditioner(like).weighted(self.keep, rank)

    def spare_readouts(self, like: Tensor) -> Tensor | None:
        """A probed B may join them."""
        return None if self.keep.dtype == torch.bool else self.inner.spare_readouts(like)


def add_noise(
    f: Tensor, A: Operator, sigma: float, source: torch.Generator | None = None
) -> Tensor:
    """Add Gaussian noise with E|n|² = σ² to the entries that `A` measures."""
    if sigma == 0:
        return f
    noise = torch.randn(f.shape, dtype=f.dtype, generator=source, device="cpu").to(f.device)
    return f + sigma * noise * A.measured(A.adjoint(f))

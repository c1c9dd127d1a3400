"""Weakening one direction of the measurements, such as the common part of 0/1 patterns."""

import torch
from torch import Tensor

from torchtv.common.probing import top_eigenvalue
from torchtv.common.tensors import divide, inner, is_concrete, match_precision
from torchtv.operators.algebra import Wrapper
from torchtv.operators.base import Operator
from torchtv.operators.core.cache import probed

#: A flat image's gain over all others'. That of blur and CT stays below half of this.
_DOMINANT = 8.0
_LANCZOS_STEPS = 6


class Deflated(Wrapper):
    """`inner`, keeping the share `keep` of what lies along `direction` in each `group`."""

    direction: Tensor
    keep: Tensor
    self_contained = True

    def __init__(self, inner: Operator, direction: Tensor, keep: Tensor) -> None:
        super().__init__(inner)
        self.register_buffer("direction", direction)
        self.register_buffer("keep", keep)

    def deflate(self, f: Tensor) -> Tensor:
        groups = -1, self.traits.group or f.shape[-1]
        along = match_precision(self.direction, f).unflatten(-1, groups)
        seen = (along.conj() * f.unflatten(-1, groups)).sum(-1, keepdim=True)
        part = (divide(seen, inner(along, along, 1)) * along).flatten(-2)
        return f - (1 - match_precision(self.keep, f)) * part

    def spare_readouts(self, like: Tensor) -> None:
        """Its direction joins them."""

    def _forward(self, x: Tensor) -> Tensor:
        return self.deflate(self.inner(x))

    def _adjoint(self, f: Tensor) -> Tensor:
        return self.inner.adjoint(self.deflate(f))


def balanced(A: Operator, like: Tensor) -> Deflated | None:
    """If A sees the mean far more strongly than all else, as 0/1 patterns do, an A that does not.

    A sample with no such mean is left as it is.
    """

    def build(like: Tensor) -> Deflated | None:
        if not ((concrete := is_concrete(like)) or A.traits.raw_patterns):
            return None  # any other A with such a mean has no preconditioner in a trace either
        flat, noise = A.flat_response(like), A._probe(like)
        lead = noise.ndim - A.ndim
        size = inner(flat, flat, flat.ndim - lead).flatten(lead)[..., 0]
        size = size / noise.shape[lead:].numel()
        is_even = concrete and not (size > _DOMINANT * A.gain(like).square()).any()
        if is_even or A.frame_bound(like) is not None:
            return None
        rest = Deflated(A, flat, torch.zeros((), device=like.device))
        others = top_eigenvalue(rest.gram, noise, A.ndim, _LANCZOS_STEPS).flatten(lead)[..., 0]
        dominant = (size > _DOMINANT * others) & (others > 0)
        keep = torch.where(dominant, divide(others, size), 1).sqrt()
        keep = keep.reshape(*keep.shape, *[1] * (flat.ndim - lead))
        return Deflated(A, flat, keep) if not concrete or dominant.any() else None

    return probed(A, "balanced", like, build)

"""An unknown constant b in the readings, f ≈ Au + b.

For any u the best b is the weighted mean of f − Au. So taking that mean off both f and Au gives a
problem in u alone, with the same minimiser.
"""

from torch import Tensor

from torchtv.common.tensors import divide, match_precision
from torchtv.operators.algebra import Wrapper
from torchtv.operators.base import Operator


class Centred(Wrapper):
    """`inner`, less the mean of what is `seen` along each sample's last `ndim` axes."""

    seen: Tensor
    shares: Tensor
    self_contained = True

    def __init__(self, inner: Operator, seen: Tensor, weight: Tensor | None, ndim: int) -> None:
        super().__init__(inner)
        self.opaque |= weight is not None  # which may differ from sample to sample
        self.traits = self.traits._replace(group=None)
        self.dims, counted = tuple(range(-ndim, 0)), seen if weight is None else seen * weight
        self.register_buffer("seen", seen)
        self.register_buffer("shares", divide(counted, counted.sum(self.dims, keepdim=True)))

    def mean(self, f: Tensor) -> Tensor:
        return (match_precision(self.shares, f) * f).sum(self.dims, keepdim=True)

    def centre(self, f: Tensor) -> Tensor:
        """A reading that sees nothing of the image holds only the constant, and is left out."""
        return match_precision(self.seen, f) * (f - self.mean(f))

    def spare_readouts(self, like: Tensor) -> None:
        """The mean joins them."""

    def _forward(self, x: Tensor) -> Tensor:
        return self.centre(self.inner(x))

    def _adjoint(self, f: Tensor) -> Tensor:
        f = match_precision(self.seen, f) * f
        total = f.sum(self.dims, keepdim=True)
        return self.inner.adjoint(f - match_precision(self.shares, f) * total)

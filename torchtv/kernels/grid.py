"""The geometry of a total variation, and its PyTorch formulas.

Images are (N, planes, *shape). A *field* stacks one image of differences per axis along a new
first dimension. D is always periodic, so that the FFT diagonalises DᵀD; Neumann boundaries leave
the wrapped differences out of the norm instead, which is the same model.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.exporting import constant
from torchtv.common.fft import half_spectrum
from torchtv.common.tensors import can_overwrite, real_dtype, root

#: Stands in for a squared length of zero; the derivative of its inverse root still fits float32.
TINY = 1e-24


class Grid(NamedTuple):
    #: The factor of the differences along each image axis.
    factors: tuple[float, ...]
    isotropic: bool
    neumann: bool
    #: Whether a sample's planes share one norm.
    coupled: bool
    #: False makes D the identity, for the w-step of a prior that applies its own filters.
    differenced: bool = True

    @property
    def squared_norm(self) -> float:
        """An upper bound on ‖D‖²."""
        return 4 * sum([factor**2 for factor in self.factors])

    @property
    def gain(self) -> float:
        """The root mean square of the factors."""
        return math.sqrt(self.squared_norm / (4 * len(self.factors)))

    def eigenvalues(self, like: Tensor, half: bool = True) -> Tensor:
        """Those of DᵀD for images like `like`, on the grid of `rfftn` or of `fftn`."""
        parts = []
        for index, (size, factor) in enumerate(zip(like.shape[::-1], self.factors[::-1])):
            angle = torch.arange(size, dtype=real_dtype(like), device=like.device) * (
                math.pi / size
            )
            angle = half_spectrum(angle) if half and index == 0 else angle
            parts.append((2 * factor * angle.sin()).square().view(-1, *[1] * index))
        return sum(parts[1:], parts[0])

    def D(self, u: Tensor) -> Tensor:
        """(Du)ₐ = factorₐ · (u shifted along axis a − u)."""
        if not self.differenced:
            return u[None]
        axes = enumerate(self.factors, start=-len(self.factors))
        return torch.stack([scaled_by(_rolled(u, -1, axis) - u, factor) for axis, factor in axes])

    def Dt(self, field: Tensor) -> Tensor:
        """Dᵀ field, which is minus the divergence."""
        axes = enumerate(zip(_unbound(field), self.factors), start=-len(self.factors))
        first, *others = [scaled_by(_rolled(x, 1, axis) - x, factor) for axis, (x, factor) in axes]
        return sum(others, first)

    def counted(self, field: Tensor) -> Tensor:
        """The differences that enter the norm."""
        return without_wrap(field) if self.neumann else field

    def pooled(self, products: Tensor) -> Tensor:
        """Sum a field over the entries that share a norm, keeping its rank."""
        for dim, shared in ((0, self.isotropic), (2, self.coupled)):
            if shared and products.shape[dim] > 1 and torch.compiler.is_exporting():
                products = products.sum(dim, True)
            elif shared and products.shape[dim] > 1:
                first, *others = products.split(1, dim)  # short reductions are slow on a CPU
                products = sum(others, first)
        return products

    def lengths(self, field: Tensor) -> Tensor:
        """The norm of each pixel's vector, with a derivative of zero at zero."""
        squares = self.pooled(self.counted(field).square())
        return squares.sqrt() if can_overwrite(squares) else root(squares)

    def share_in_ball(self, field: Tensor, weight: Tensor | None) -> Tensor:
        """min(1, weight/‖v‖) for each pixel's vector v; clamping first keeps gradients finite."""
        squares = self.pooled(field * field)
        if weight is None:
            return torch.threshold(squares, 1.0, 1.0).rsqrt()  # clamp_min, with a faster backward
        return squares.maximum(weight.square().clamp_min(TINY)).rsqrt() * weight

    def project(self, field: Tensor, weight: Tensor | None) -> Tensor:
        """Project each pixel's vector onto the ball of radius `weight`."""
        field = self.counted(field)
        return field * self.share_in_ball(field, weight)

    def shrink(self, field: Tensor, threshold: Tensor, weight: Tensor | None) -> Tensor:
        """max(‖v‖ − weight · threshold, 0) · v/‖v‖ for each pixel's vector v."""
        counted = self.counted(field)
        return field.addcmul(counted, self.share_in_ball(counted / threshold, weight), value=-1)


#: For responses (N, planes, pixels) that are shrunk one by one.
ENTRIES = Grid((1.0,), isotropic=True, neumann=False, coupled=False, differenced=False)


def without_wrap(field: Tensor) -> Tensor:
    """Zero the differences that reach across the edge."""
    if torch.compiler.is_exporting():  # a mask is one step, and folds into a constant
        mask = torch.ones(
            len(field), *field.shape[-len(field) :], dtype=field.dtype, device=field.device
        )
        return field * _zeroed(mask).view(
            len(mask), *[1] * (field.ndim - mask.ndim), *mask.shape[1:]
        )
    return _zeroed(field.clone())


def _zeroed(field: Tensor) -> Tensor:
    for index in range(len(field)):
        field[index].select(index - len(field), -1).zero_()
    return field


def _unbound(field: Tensor) -> Sequence[Tensor]:
    """ONNX makes five nodes of each part of `unbind`, and one of an index."""
    return (
        [field[k] for k in range(len(field))] if torch.compiler.is_exporting() else field.unbind()
    )


def _rolled(x: Tensor, shift: int, axis: int) -> Tensor:
    """ONNX makes twenty nodes of a roll, and its exporter's time grows with their square."""
    if not (torch.compiler.is_exporting() and isinstance(size := x.shape[axis], int)):
        return x.roll(shift, axis)
    order = constant([(k - shift) % size for k in range(size)], x.device, torch.long)
    return x.index_select(axis, order)


def scaled_by(x: Tensor, factor: float) -> Tensor:
    return x if factor == 1 else factor * x

"""The exact data step of a valid blur whose kernel is a product of one line for each axis.

Gaussian and box kernels are of that kind. A is then the Kronecker product of one banded matrix for
each axis, and so is its singular value decomposition.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.tensors import pad_dims, real_dtype
from torchtv.operators.base import DataStep
from torchtv.operators.core.products import multiply

#: The cost is cubic. At 2048, an iteration takes as long as one by FFTs, and decomposing as 15.
_LARGEST_SIDE = 2304
_ROUNDINGS = 10  # that computing a kernel, or one product, leaves


class Decomposition(NamedTuple):
    """A = U · diag(values) · Vᵀ, with one factor of U and of V for each axis."""

    U: Sequence[Tensor]
    values: Tensor
    V: Sequence[Tensor]

    def data_step(self, f: Tensor) -> DataStep:
        values, target = self.values, _along_axes(f, self.U)
        squares, back = torch.where(values > 0, values.square(), 1), [x.mT for x in self.V]

        def step(v: Tensor, damping: Tensor) -> Tensor:
            misfit = target.addcmul(values, _along_axes(v, self.V), value=-1)
            return v + _along_axes(misfit * (values / (squares + damping)), back)

        return step


def decompose(kernel: Tensor, shape: tuple[int, ...], like: Tensor) -> Decomposition | None:
    """None if the image is too large, or a kernel is no product in the precision of `like`."""
    dtype, dims = real_dtype(like), tuple(range(-len(shape), 0))
    rounding = _ROUNDINGS * torch.finfo(dtype).eps
    if max(shape) > _LARGEST_SIDE:
        return None
    kernel = kernel.cpu().double()
    lines = [_strongest_line(kernel, axis, len(shape)) for axis in dims]
    product = _outer(lines)
    size = (kernel * product).sum(dims, keepdim=True)
    if ((kernel - size * product).abs() > rounding * size.abs()).any():
        return None

    lines[0] = lines[0] * size.flatten(-len(shape))
    factors = [torch.linalg.svd(_banded(*pair), full_matrices=False) for pair in zip(lines, shape)]
    values = _outer([factor.S for factor in factors])
    values = values * (values > rounding * values.amax(dims, keepdim=True))
    return Decomposition(
        [factor.U.to(dtype).to(like.device) for factor in factors],
        values.to(dtype).to(like.device),
        [factor.Vh.mT.to(dtype).to(like.device) for factor in factors],
    )


def _strongest_line(kernel: Tensor, axis: int, ndim: int) -> Tensor:
    lines = kernel.movedim(axis, -1).reshape(*kernel.shape[:-ndim], -1, kernel.shape[axis])
    return torch.linalg.svd(lines, full_matrices=False).Vh[..., 0, :]


def _outer(lines: Sequence[Tensor]) -> Tensor:
    product = lines[0]
    for done, line in enumerate(lines[1:], 1):
        product = pad_dims(product, 1) * line.unflatten(-1, (*[1] * done, -1))
    return product


def _banded(line: Tensor, size: int) -> Tensor:
    """The matrix of the valid convolution with `line`."""
    spare = size - line.shape[-1]
    return pad(line, (spare, spare)).unfold(-1, size, 1).flip(-1)


def _along_axes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Each product takes the first image axis and puts its result last."""
    ndim = len(matrices)
    for matrix in matrices:
        lead, (first, *rest) = x.shape[:-ndim], x.shape[-ndim:]
        x = multiply(x.reshape(*lead, first, -1).mT, matrix)
        x = x.reshape(*x.shape[:-2], *rest, matrix.shape[-1])
    return x

"""The primitives of the paper's methods, for building your own.

Each takes real or complex tensors of any batch shape, and is differentiable twice. The last
`ndim` dimensions are the image's. A field of differences has its axes just before them.
"""

from typing import Any, Literal

import torch
from torch import Tensor

from torchtv.common.checks import broadcasts_to, check_choice, check_positive
from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.common.tensors import as_float, full_precision, pad_dims, real_dtype
from torchtv.kernels.grid import Grid

__all__ = ["divergence", "gradient", "shrink", "solve_laplacian"]

Boundary = Literal["periodic", "neumann"]


def gradient(x: Tensor, ndim: int = 2, boundary: Boundary = "periodic") -> Tensor:
    """D, the forward differences: `(..., H, W)` to `(..., 2, H, W)`, down and then across.

    With `boundary="neumann"` the differences that would wrap around the edge are zero.

    >>> torchtv.functional.gradient(torch.tensor([1.0, 3.0, 6.0]), ndim=1)
    tensor([[ 2.,  3., -5.]])
    """
    grid = _grid(ndim, boundary)
    return grid.counted(grid.D(_images(x, "x", ndim))).movedim(0, -ndim - 1)


def divergence(p: Tensor, ndim: int = 2, boundary: Boundary = "periodic") -> Tensor:
    """−Dᵀ: `(..., 2, H, W)` to `(..., H, W)`.

    >>> torchtv.functional.divergence(torch.tensor([[1.0, 3.0, 6.0]]), ndim=1)
    tensor([-5.,  2.,  3.])
    """
    grid, p = _grid(ndim, boundary), _images(p, "p", ndim + 1)
    if p.shape[-ndim - 1] != ndim:
        raise ValueError(
            f"p must have {ndim} components before its {ndim} image axes, as `gradient` gives "
            f"them; got shape {tuple(p.shape)}"
        )
    return -grid.Dt(grid.counted(p.movedim(-ndim - 1, 0)))


def shrink(p: Tensor, threshold: float | Tensor, ndim: int = 2) -> Tensor:
    """max(‖v‖ − threshold, 0) · v/‖v‖ for each pixel's vector v in `(..., K, H, W)`.

    `threshold` is a number, one per sample, or a map that broadcasts against the images or, with
    the rank of `p`, against `p`.

    >>> torchtv.functional.shrink(torch.tensor([[3.0], [4.0]]), 2.5, ndim=1)
    tensor([[1.5000],
            [2.0000]])
    """
    check_choice(ndim, "ndim", (1, 2, 3))
    p, axis = _images(p, "p", ndim + 1), -ndim - 1
    limit = _numbers(threshold, "threshold", p, or_zero=True)
    if limit.ndim == p.ndim and limit.shape[axis] == 1:
        limit = limit.squeeze(axis)
    limit = _aligned(limit, "threshold", p.shape[:axis], p.shape[-ndim:])
    limit = limit.unsqueeze(axis) if limit.ndim > ndim else limit
    # In units of each vector's largest entry, so that no square leaves the dtype's range.
    unit = p.detach().abs().amax(axis, keepdim=True) if p.numel() else p.new_ones(()).real
    moving = unit > 0
    unit = torch.where(moving, unit, 1)
    squares = (p / unit * (p / unit).conj()).real.sum(axis, keepdim=True)
    length = torch.where(moving, squares, 1).sqrt() * unit
    return p * torch.where(moving, 1 - limit / length.maximum(limit), limit == 0)


def solve_laplacian(b: Tensor, shift: float | Tensor, ndim: int = 2) -> Tensor:
    """(DᵀD + shift · I)⁻¹ b for periodic differences, by one FFT pair.

    `shift` is positive: one number, or one per sample.

    >>> torchtv.functional.solve_laplacian(torch.ones(1, 2), 4.0)
    tensor([[0.2500, 0.2500]])
    """
    grid, b = _grid(ndim, "periodic"), _images(b, "b", ndim)
    shift = _aligned(_numbers(shift, "shift", b), "shift", b.shape[:-ndim], (1,) * ndim)
    if not b.numel():
        return b / shift
    shape, real = tuple(b.shape[-ndim:]), not b.is_complex()
    with full_precision(b):
        return inverse_fft(forward_fft(b, shape) / (grid.eigenvalues(b, real) + shift), shape, real)


def _grid(ndim: int, boundary: str) -> Grid:
    check_choice(ndim, "ndim", (1, 2, 3))
    check_choice(boundary, "boundary", ("periodic", "neumann"))
    return Grid((1.0,) * ndim, isotropic=True, neumann=boundary == "neumann", coupled=False)


def _images(value: Any, name: str, rank: int) -> Tensor:
    x = as_float(value, name)
    if x.ndim < rank:
        raise ValueError(
            f"{name} must have at least {rank} dimensions, got shape {tuple(x.shape)}; "
            "for a signal, pass ndim=1"
        )
    return x


def _numbers(value: Any, name: str, like: Tensor, or_zero: bool = False) -> Tensor:
    if isinstance(value, int | float):
        check_positive(value, name, or_zero=or_zero)
        return like.new_full((), value, dtype=real_dtype(like))
    value = as_float(value, name)
    check_positive(value, name, or_zero=or_zero)
    return value.to(like.device, real_dtype(like))


def _aligned(x: Tensor, name: str, batch: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """One number per sample lines up with the batch from the left, as `mu` does."""
    if 0 < x.ndim <= len(batch) and x.shape == batch[: x.ndim]:
        return pad_dims(x, len(batch) - x.ndim + len(shape))
    if not broadcasts_to(x.shape, (*batch, *shape)):
        raise ValueError(
            f"{name} must have the batch's shape {tuple(batch)} or broadcast to "
            f"{(*batch, *shape)}, got {tuple(x.shape)}"
        )
    return x

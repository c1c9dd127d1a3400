"""What the fast transforms do between their FFTs: gathers, and pointwise work on spectra."""

import torch
from torch import Tensor

from torchtv.kernels.launch import Kernel, can_fuse_untracked, threads_for
from torchtv.kernels.simd import (
    Indices,
    Reals,
    part_of,
)


def take(x: Tensor, index: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """`x[..., index]` in `shape`. An int32 index must be known to lie in range."""
    *lead, length = x.shape
    shape = shape or index.shape
    if index.dtype is torch.int32 and not x.is_complex() and can_fuse_untracked(x):
        out = x.new_empty((*lead, *shape))
        count = index.numel()
        _gather(threads_for(out.numel()), x, index, out, x.numel() // length, length, count)
        return out
    if x.numel() == length:  # either way is several times faster than indexing
        return x.reshape(-1).index_select(0, index).view(*lead, *shape)
    return x.gather(-1, index.long().expand(*lead, -1)).view(*lead, *shape)


@Kernel
def _gather(
    part: int, parts: int, x: Reals, index: Indices, out: Reals, rows: int, length: int, count: int
) -> None:
    for row in range(rows):
        source, target = x + row * length, out + row * count
        start, end = part_of(row, rows, count, part, parts)
        for i in range(start, end):
            target[i] = source[index[i]]


def fit_spectrum(spectrum: Tensor, target: Tensor, eigenvalues: Tensor, damping: Tensor) -> Tensor:
    """Move a temporary `spectrum` eigenvalue/(eigenvalue + damping) of the way to `target`.

    Where an eigenvalue is zero, nothing moves.
    """
    size, count = eigenvalues.numel(), spectrum.numel()
    fusable = can_fuse_untracked(spectrum, target, eigenvalues, damping)
    if fusable and spectrum.shape == target.shape and spectrum.is_contiguous():
        lead = spectrum.shape[: spectrum.ndim - eigenvalues.ndim]
        if spectrum.shape[len(lead) :] == eigenvalues.shape and damping.numel() == count // size:
            _fit(threads_for(count), spectrum, target, eigenvalues, damping, count // size, size)
            return spectrum
    amount = eigenvalues / torch.where(eigenvalues > 0, eigenvalues + damping, 1)
    parts = torch.view_as_real(spectrum).lerp(torch.view_as_real(target), amount[..., None])
    return torch.view_as_complex(parts)


@Kernel
def _fit(
    part: int,
    parts: int,
    x: Reals,
    target: Reals,
    eigenvalues: Reals,
    damping: Reals,
    planes: int,
    size: int,
) -> None:
    for plane in range(planes):
        own, goal, offset = x + 2 * plane * size, target + 2 * plane * size, damping[plane]
        start, end = part_of(plane, planes, size, part, parts)
        for i in range(start, end):
            value = eigenvalues[i]
            amount = value / (value + offset) if value > 0 else value
            own[2 * i] += amount * (goal[2 * i] - own[2 * i])
            own[2 * i + 1] += amount * (goal[2 * i + 1] - own[2 * i + 1])


def split_complex(x: Tensor, ndim: int) -> Tensor:
    """Real and imaginary parts as two planes, before the last `ndim` dimensions."""
    if not can_fuse_untracked(x):
        return torch.stack(torch.view_as_real(x.resolve_conj()).unbind(-1), -ndim - 1)
    shape = x.shape[-ndim:]
    out = x.new_empty(*x.shape[:-ndim], 2, *shape, dtype=x.dtype.to_real())
    _regroup(threads_for(x.numel()), x, out, x.numel() // shape.numel(), shape.numel(), True)
    return out


def join_complex(planes: Tensor, ndim: int) -> Tensor:
    """The inverse of `split_complex`."""
    if not can_fuse_untracked(planes):
        # Stacking is a real operation, which the compiler can fuse.
        return torch.view_as_complex(torch.stack(planes.unbind(-ndim - 1), -1))
    shape = planes.shape[-ndim:]
    out = planes.new_empty(planes.shape[: -ndim - 1] + shape, dtype=planes.dtype.to_complex())
    _regroup(
        threads_for(out.numel()), planes, out, out.numel() // shape.numel(), shape.numel(), False
    )
    return out


@Kernel
def _regroup(
    part: int, parts: int, x: Reals, out: Reals, images: int, size: int, split: int
) -> None:
    for image in range(images):
        source, target = x + 2 * image * size, out + 2 * image * size
        start, end = part_of(image, images, size, part, parts)
        if split:
            for i in range(start, end):
                target[i], target[size + i] = source[2 * i], source[2 * i + 1]
        else:
            for i in range(start, end):
                target[2 * i], target[2 * i + 1] = source[i], source[size + i]

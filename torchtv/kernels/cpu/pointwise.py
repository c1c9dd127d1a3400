"""Gathers, blends and changes of layout, each in one pass."""

from typing import Any

import torch
from torch import Tensor

from torchtv.kernels.cpu.runtime.launch import Kernel, threads_for
from torchtv.kernels.cpu.runtime.simd import LANES, Indices, Reals, load, part_of, store
from torchtv.kernels.pointwise import planes_to_blend


def take(x: Tensor, index: Tensor, shape: tuple[int, ...]) -> Any:
    if index.dtype is not torch.int32 or x.is_complex():
        return NotImplemented
    *lead, length = x.shape
    out = x.new_empty(*lead, *shape)
    _gather(threads_for(out.numel()), x, index, out, x.numel() // length, length, index.numel())
    return out


@Kernel
def _gather(
    part: int, parts: int, x: Reals, index: Indices, out: Reals, rows: int, length: int, count: int
) -> None:
    for row in range(rows):
        source, target = x + row * length, out + row * count
        start, end = part_of(row, rows, count, part, parts)
        for i in range(start, end):
            target[i] = source[index[i]]


def blend(x: Tensor, target: Tensor, eigenvalues: Tensor | None, damping: Tensor) -> Any:
    if not (planes := planes_to_blend(x, target, eigenvalues, damping)):
        return NotImplemented
    out, size = x.new_empty(*x.shape), x.numel() // planes
    size *= 2 if eigenvalues is None and x.is_complex() else 1
    _blend(threads_for(x.numel()), x, target, eigenvalues, damping, out, planes, size)
    return out


@Kernel
def _blend(
    part: int,
    parts: int,
    x: Reals,
    target: Reals,
    eigenvalues: Reals,
    damping: Reals,
    out: Reals,
    planes: int,
    size: int,
) -> None:
    """With eigenvalues, the entries are complex."""
    for plane in range(planes):
        start, end = part_of(plane, planes, size, part, parts)
        offset = damping[plane]
        for i in range(start, start if eigenvalues else end, LANES):
            at = plane * size + i
            here = load(x + at, end - i)
            store(
                out + at, here + (load(target + at, end - i) - here) * (1 / (1 + offset)), end - i
            )
        for i in range(start, end if eigenvalues else start):
            value, at = eigenvalues[i], 2 * (plane * size + i)
            amount = value / (value + offset) if value > 0 else value
            out[at] = x[at] + amount * (target[at] - x[at])
            out[at + 1] = x[at + 1] + amount * (target[at + 1] - x[at + 1])


def relax(u: Tensor, reflected: Tensor, z: Tensor, rho: float) -> Any:
    if not (reflected.is_contiguous() and z.shape == u.shape == reflected.shape):
        return NotImplemented
    step = u.new_empty(*u.shape)
    _relax(threads_for(u.numel()), u, reflected, z, step, rho, u.numel())
    return reflected, step


@Kernel
def _relax(
    part: int, parts: int, u: Reals, v: Reals, z: Reals, step: Reals, rho: float, size: int
) -> None:
    start, end = part_of(0, 1, size, part, parts)
    for i in range(start, end, LANES):
        here = load(u + i, end - i)
        moved = load(z + i, end - i) - here
        store(step + i, moved, end - i)
        store(v + i, here + (here - load(v + i, end - i)) + rho * moved, end - i)


def split_complex(x: Tensor, ndim: int) -> Tensor:
    shape = x.shape[-ndim:]
    out = x.new_empty(*x.shape[:-ndim], 2, *shape, dtype=x.dtype.to_real())
    _regroup(threads_for(x.numel()), x, out, x.numel() // shape.numel(), shape.numel(), True)
    return out


def join_complex(planes: Tensor, ndim: int) -> Tensor:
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

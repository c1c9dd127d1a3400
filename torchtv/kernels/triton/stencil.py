"""The kernels' grid: each program takes a block of pixels of the planes that share a norm."""

import math
from typing import Any

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.grid import Grid
from torchtv.kernels.triton.launch import BLOCK, blocks


def geometry(
    grid: Grid, image: Tensor, joined: bool = True
) -> tuple[int, tuple[Any, ...], dict[str, Any]]:
    """The number of programs, the arguments from `samples` to `width`, and the constants."""
    samples, planes, *shape = image.shape
    together = planes if joined and grid.coupled else 1
    padded = triton.next_power_of_2(together)
    block = max(BLOCK // padded, 1)
    constants: dict[str, Any] = {"factors": in_halves(grid.factors), "BLOCK": block}
    if joined:
        constants |= {"JOINED": together, "PLANES": padded, "NEUMANN": grid.neumann}
        constants |= {"TOGETHER": len(shape) if grid.isotropic else 1}
    programs = samples * planes // together * blocks(math.prod(shape), block)
    return programs, (samples, planes, *[1] * (3 - len(shape)), *shape), constants


def in_halves(factors: tuple[float, ...]) -> tuple[tuple[float, float], ...]:
    """Constants would compile anew for each voxel size, and a float argument has 32 bits."""
    return tuple([(head := float(np.float32(x)), x - head) for x in factors])


@triton.jit
def factor(factors, AXIS: tl.constexpr, like):
    return tl.cast(factors[AXIS][0], like.dtype) + tl.cast(factors[AXIS][1], like.dtype)


@triton.jit
def locate(planes, pixels, BLOCK: tl.constexpr):
    """This program's sample, the offset of its plane, its pixels, and which of them exist."""
    count = (pixels + BLOCK - 1) // BLOCK
    plane = (tl.program_id(0) // count).to(tl.int64)
    i = tl.program_id(0) % count * BLOCK + tl.arange(0, BLOCK)
    return plane // planes, plane * pixels, i, i < pixels


@triton.jit
def locate_tile(planes, pixels, JOINED: tl.constexpr, PLANES: tl.constexpr, BLOCK: tl.constexpr):
    """The same for a tile, with the joined planes down and the pixels across."""
    sample, start, i, live = locate(planes // JOINED, pixels, BLOCK)
    plane = tl.arange(0, PLANES).to(tl.int64)[:, None]
    return sample, start * JOINED + plane * pixels, i[None, :], live[None, :] & (plane < JOINED)


@triton.jit
def neighbour(i, depth, height, width, LEFT: tl.constexpr, STEP: tl.constexpr):
    """The next or previous pixel along the axis that has LEFT after it, and whether it wraps."""
    if LEFT == 0:
        size, stride = width, 1
    elif LEFT == 1:
        size, stride = height, width
    else:
        size, stride = depth, height * width
    place = i // stride % size + STEP
    wraps = (place < 0) | (place >= size)
    return i + tl.where(wraps, 1 - size, 1) * STEP * stride, wraps


@triton.jit
def difference(u, i, live, depth, height, width, factors, AXIS: tl.constexpr):
    """(Du) along an axis, and whether it wraps."""
    ahead, wraps = neighbour(i, depth, height, width, len(factors) - 1 - AXIS, 1)
    slope = tl.load(u + ahead, live, 0) - tl.load(u + i, live, 0)
    return slope * factor(factors, AXIS, slope), wraps


@triton.jit
def adjoint_difference(field, stack, i, live, depth, height, width, factors):
    """Dᵀ of a field whose axes lie `stack` apart."""
    total = tl.full(live.shape, 0, field.dtype.element_ty)
    for axis in tl.static_range(len(factors)):
        behind = neighbour(i, depth, height, width, len(factors) - 1 - axis, -1)[0]
        own = field + axis * stack
        total += (tl.load(own + behind, live, 0) - tl.load(own + i, live, 0)) * factor(
            factors, axis, total
        )
    return total


@triton.jit
def times(a, b, c, d):
    """(a + ib)(c + id)."""
    return a * c - b * d, a * d + b * c

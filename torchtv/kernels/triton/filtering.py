"""The bank of convolutions for pictures. A program takes a block of pixels, for all filters."""

import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.filtering import is_small
from torchtv.kernels.triton.launch import blocks, launch
from torchtv.kernels.triton.stencil import locate

_TILE = 8192  # entries of all filters together: 32 for each thread


def tile(count: int) -> tuple[int, int]:
    """The padded number of filters, and the pixels of a block."""
    padded = triton.next_power_of_2(count)
    return padded, min(max(_TILE // padded, 1), 512)


def convolve(u: Tensor, kernels: Tensor, lag: int) -> Tensor:
    if not is_small(kernels):
        return NotImplemented
    (padded, block), v = tile(len(kernels)), u.new_empty(len(u), len(kernels), *u.shape[1:])
    programs, sizes = len(u) * blocks(u[0].numel(), block), (*kernels.shape, *u.shape[1:], lag)
    launch(_respond, programs, [u, kernels], [v], *sizes, FILTERS=padded, BLOCK=block)
    return v


def correlate(v: Tensor, kernels: Tensor, lag: int) -> Tensor:
    if not is_small(kernels):
        return NotImplemented
    (_, block), u = tile(1), v.new_empty(len(v), *v.shape[2:])
    programs, sizes = len(u) * blocks(u[0].numel(), block), (*kernels.shape, *u.shape[1:], lag)
    launch(_spread, programs, [v, kernels], [u], *sizes, BLOCK=block)
    return u


@triton.jit
def _moved(i, down, across, height, width):
    """The pixel that lies so far away, around the edges. No step exceeds the picture."""
    return (i // width + down + height) % height * width + (i % width + across + width) % width


@triton.jit
def _respond(
    u, kernels, v, count, tall, wide, height, width, lag, FILTERS: tl.constexpr, BLOCK: tl.constexpr
):
    _, start, i, live = locate(1, height * width, BLOCK)
    k = tl.arange(0, FILTERS)[:, None]
    total = tl.zeros((FILTERS, BLOCK), v.dtype.element_ty)
    for tap in range(tall * wide):
        at = _moved(i, tall // 2 + lag - tap // wide, wide // 2 + lag - tap % wide, height, width)
        pixels = tl.load(u + start + at, live, 0)
        total += tl.load(kernels + k * tall * wide + tap, k < count, 0) * pixels[None, :]
    planes = start * count + k.to(tl.int64) * height * width
    tl.store(v + planes + i[None, :], total, live[None, :] & (k < count))


@triton.jit
def _spread(v, kernels, u, count, tall, wide, height, width, lag, BLOCK: tl.constexpr):
    _, start, i, live = locate(1, height * width, BLOCK)
    total = tl.zeros((BLOCK,), u.dtype.element_ty)
    for tap in range(tall * wide):
        at = _moved(i, tap // wide - tall // 2 - lag, tap % wide - wide // 2 - lag, height, width)
        plane = v + start * count
        for k in range(count):
            total += tl.load(kernels + k * tall * wide + tap) * tl.load(plane + at, live, 0)
            plane += height * width
    tl.store(u + start + i, total, live)

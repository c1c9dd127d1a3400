"""What the scrambled DCT does between its FFTs."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.triton.launch import BLOCK, blocks, launch
from torchtv.kernels.triton.stencil import locate, times

_TILE = 32


def twiddled(x: Tensor, twiddle: Tensor, inverse: bool) -> Tensor:
    (height, half), out = twiddle.shape, x.new_empty(x.mT.shape)
    programs = x.numel() // twiddle.numel() * triton.cdiv(height, _TILE) * triton.cdiv(half, _TILE)
    launch(_transpose, programs, [x, twiddle], [out], height, half, INVERSE=inverse, TILE=_TILE)
    return out


@triton.jit
def _transpose(x, twiddle, out, height, half, INVERSE: tl.constexpr, TILE: tl.constexpr):
    down, across = tl.cdiv(height, TILE), tl.cdiv(half, TILE)
    start = (tl.program_id(0) // (down * across)).to(tl.int64) * height * half
    row = (tl.program_id(0) // across % down * TILE + tl.arange(0, TILE))[:, None]
    column = (tl.program_id(0) % across * TILE + tl.arange(0, TILE))[None, :]
    live = (row < height) & (column < half)
    upright, turned = 2 * (row * half + column), 2 * (column * height + row)
    cos, sin = tl.load(twiddle + upright, live, 0), tl.load(twiddle + upright + 1, live, 0)
    if INVERSE:
        source, to, sin = x + 2 * start + turned, out + 2 * start + upright, -sin
    else:
        source, to = x + 2 * start + upright, out + 2 * start + turned
    real, imaginary = times(tl.load(source, live, 0), tl.load(source + 1, live, 0), cos, sin)
    tl.store(to, real, live)
    tl.store(to + 1, imaginary, live)


def moved_slots(
    x: Tensor, shift: Tensor, factors: Tensor, target: Any, length: Any, damped: bool
) -> Tensor:
    x, size = x.contiguous(), x.shape[-2:].numel()
    programs, inputs = x.numel() // size * blocks(size), [shift, factors, target, length]
    launch(_move, programs, inputs, [x], size, len(shift), DAMPED=damped, BLOCK=BLOCK)
    return x


@triton.jit
def _moved(value, at, image, start, live, factors, target, length, DAMPED: tl.constexpr):
    chosen = tl.load(factors + at, live, 0) != 0
    if length is None:
        moved = tl.where(chosen, value, 0)
    else:
        amount, goal = tl.load(length + image), tl.zeros_like(value)
        if DAMPED:
            amount = 1 / (1 + amount)
        if target is not None:
            goal = tl.load(target + 2 * start + at, live, 0)
        moved = tl.where(chosen, value + amount * (goal - value), value)
    return moved


@triton.jit
def _move(
    shift, factors, target, length, x, size, height, DAMPED: tl.constexpr, BLOCK: tl.constexpr
):
    image, start, i, live = locate(1, size, BLOCK)
    cos, sin = tl.load(shift + 2 * (i % height)), tl.load(shift + 2 * (i % height) + 1)
    at = x + 2 * (start + i)
    real, imaginary = times(tl.load(at, live, 0), tl.load(at + 1, live, 0), cos, sin)
    real = _moved(real, 2 * i, image, start, live, factors, target, length, DAMPED)
    imaginary = _moved(imaginary, 2 * i + 1, image, start, live, factors, target, length, DAMPED)
    real, imaginary = times(real, imaginary, cos, -sin)
    tl.store(at, real, live)
    tl.store(at + 1, imaginary, live)

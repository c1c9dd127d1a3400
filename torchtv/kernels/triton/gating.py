"""The gated w-step in three launches after the filters': each 3 × 3 stencil starts a new one.

Its backward pass is the formula's, worked out again from the inputs.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.gating import Gate, suits_kernels
from torchtv.kernels.triton.filtering import convolve, tile
from torchtv.kernels.triton.launch import blocks, launch
from torchtv.kernels.triton.stencil import locate

_ROWS = 8  # filters that the last launch takes at a time; more would spill its registers


def w_step(
    u: Tensor,
    kernels: Tensor | None,
    target: Tensor | None,
    ratio: Tensor | None,
    floor: Tensor,
    offset: Tensor,
    size: int,
    *weights: Tensor,
) -> Tensor:
    if not suits_kernels(u, kernels, ratio, floor):
        return NotImplemented
    Lu = u if kernels is None else convolve(u.flatten(0, 1), kernels, 0).unflatten(0, u.shape[:2])
    gate, (samples, parts, count, *shape) = Gate(*weights), Lu.shape
    channels, source = len(gate.mix), [Lu, target, ratio, floor, offset]
    (_, block), sizes = tile(max(count, channels)), (count, channels, *shape, size)
    programs = samples * blocks(shape[0] * shape[1], block)
    first, second = (u.new_empty(samples, channels, *shape) for _ in range(2))
    hidden, out = {"ROWS": triton.next_power_of_2(channels), "BLOCK": block}, u.new_empty(Lu.shape)
    launch(_squeeze, programs, [*source, gate.squeeze], [first], *sizes, PARTS=parts, **hidden)
    launch(_mix, programs, [first, gate.spread[0], gate.mix], [second], channels, *shape, **hidden)
    inputs = [*source, second, gate.spread[1], gate.expand, gate.relaxation]
    launch(_gate, programs, inputs, [out], *sizes, PARTS=parts, ROWS=_ROWS, BLOCK=block)
    return out


@triton.jit
def _counted(i, height, width, size):
    row, column, before, after = i // width, i % width, (size - 1) // 2, size // 2
    return (row >= before) & (row < height - after) & (column >= before) & (column < width - after)


@triton.jit
def _shifted(Lu, target, ratio, sample, at, live):
    """v, from Lu and the last target."""
    v = tl.load(Lu + at, live, 0)
    if target is not None:
        v += tl.load(ratio + sample) * (v - tl.load(target + at, live, 0))
    return v


@triton.jit
def _stencil(plane, taps, i, live, height, width):
    """A hidden channel after its 3 × 3 kernel, its bias and the rectifier."""
    total = tl.zeros(i.shape, plane.dtype.element_ty) + tl.load(taps + 9)
    for tap in tl.static_range(9):
        row, column = i // width + (tap // 3 - 1), i % width + (tap % 3 - 1)
        inside = live & (row >= 0) & (row < height) & (column >= 0) & (column < width)
        total += tl.load(taps + tap) * tl.load(plane + row * width + column, inside, 0)
    return tl.maximum(total, 0)


@triton.jit
def _squeeze(
    Lu,
    target,
    ratio,
    floor,
    offset,
    squeeze,
    out,
    count,
    channels,
    height,
    width,
    size,
    PARTS: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    pixels = tl.cast(height * width, tl.int64)
    sample, start, i, live = locate(1, height * width, BLOCK)
    c, counted = tl.arange(0, ROWS)[:, None], _counted(i, height, width, size)
    total = tl.zeros((ROWS, BLOCK), out.dtype.element_ty)
    for k in range(count):
        squares = tl.zeros((BLOCK,), total.dtype) + tl.load(floor + sample * count + k)
        for part in tl.static_range(PARTS):
            at = ((sample * PARTS + part) * count + k) * pixels + i
            v = _shifted(Lu, target, ratio, sample, at, live)
            squares += v * v
        a = tl.where(counted, tl.log(squares) + tl.load(offset + sample * count + k), 0)
        total += tl.load(squeeze + c * count + k, c < channels, 0) * a[None, :]
    tl.store(
        out + start * channels + c * pixels + i[None, :], total, live[None, :] & (c < channels)
    )


@triton.jit
def _mix(
    hidden, spread, mix, out, channels, height, width, ROWS: tl.constexpr, BLOCK: tl.constexpr
):
    pixels = tl.cast(height * width, tl.int64)
    _, start, i, live = locate(1, height * width, BLOCK)
    c, total = tl.arange(0, ROWS)[:, None], tl.zeros((ROWS, BLOCK), out.dtype.element_ty)
    for k in range(channels):
        h = _stencil(
            hidden + start * channels + k * pixels, spread + 10 * k, i, live, height, width
        )
        total += tl.load(mix + c * channels + k, c < channels, 0) * h[None, :]
    tl.store(
        out + start * channels + c * pixels + i[None, :], total, live[None, :] & (c < channels)
    )


@triton.jit
def _gate(
    Lu,
    target,
    ratio,
    floor,
    offset,
    hidden,
    spread,
    expand,
    relaxation,
    out,
    count,
    channels,
    height,
    width,
    size,
    PARTS: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    pixels = tl.cast(height * width, tl.int64)
    sample, start, i, live = locate(1, height * width, BLOCK)
    counted = _counted(i, height, width, size)[None, :]
    for first in range(0, count, ROWS):
        k = first + tl.arange(0, ROWS)[:, None]
        logit = tl.zeros((ROWS, BLOCK), out.dtype.element_ty)
        for c in range(channels):
            plane = hidden + start * channels + c * pixels
            h = _stencil(plane, spread + 10 * c, i, live, height, width)
            logit += tl.load(expand + k * channels + c, k < count, 0) * h[None, :]
        at, exists = (sample * PARTS * count + k) * pixels + i[None, :], live[None, :] & (k < count)
        squares = tl.zeros_like(logit) + tl.load(floor + sample * count + k, k < count, 1)
        for part in tl.static_range(PARTS):
            v = _shifted(Lu, target, ratio, sample, at + part * count * pixels, exists)
            squares += v * v
        logit += tl.log(squares) + tl.load(offset + sample * count + k, k < count, 0)
        share = tl.where(counted, tl.load(relaxation + k, k < count, 0) * tl.sigmoid(-logit), 0)
        for part in tl.static_range(PARTS):
            own = at + part * count * pixels
            v = _shifted(Lu, target, ratio, sample, own, exists)
            tl.store(out + own, tl.load(Lu + own, exists, 0) - share * v, exists)

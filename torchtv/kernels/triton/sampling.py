"""The masks and the coil sums of Fourier measurements, each in one launch."""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.triton.launch import BLOCK, blocks, launch
from torchtv.kernels.triton.stencil import locate, times


def _repeats(own: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, int, int] | None:
    """(size, repeat, count): block k of `size` entries takes own block k // repeat % count."""
    if len(own) > len(shape):
        return None
    pairs, sizes = list(zip(reversed(own), reversed(shape))), []
    for same in (True, False, True):
        sizes.append(1)
        while pairs and pairs[0][0] == (pairs[0][1] if same else 1):
            sizes[-1] *= pairs.pop(0)[1]
    return (sizes[0], sizes[1], sizes[2]) if sizes[0] * sizes[2] == math.prod(own) else None


def apply_mask(x: Tensor, mask: Tensor) -> Any:
    if (layout := _repeats(mask.shape, x.shape)) is None:
        return NotImplemented
    (size, repeat, count), out, parts = layout, x.new_empty(*x.shape), 1 + x.is_complex()
    programs = x.numel() // size * blocks(size * parts)
    launch(_mask, programs, [x, mask], [out], size, repeat, count, PARTS=parts, BLOCK=BLOCK)
    return out


@triton.jit
def _mask(x, mask, out, size, repeat, count, PARTS: tl.constexpr, BLOCK: tl.constexpr):
    block, start, i, live = locate(1, size * PARTS, BLOCK)
    factor = tl.load(mask + block // repeat % count * size + i // PARTS, live, 0)
    tl.store(out + start + i, factor * tl.load(x + start + i, live & (factor != 0), 0), live)


def coil_sum(x: Tensor, factors: Tensor, ndim: int) -> Any:
    layout = _repeats((*factors.shape[: -ndim - 1], 2), (*x.shape[: -ndim - 1], 2))
    if layout is None or not factors.is_complex():
        return NotImplemented
    size, repeat, count = layout
    if size > 2 and count > 1:
        return NotImplemented
    repeat, count = (1, size // 2) if size > 2 else (repeat, count)
    out, pixels = x.new_empty(x.shape[: -ndim - 1] + x.shape[-ndim:]), x.shape[-ndim:].numel()
    sizes = pixels, x.shape[-ndim - 1], repeat, count
    launch(_sum, out.numel() // pixels * blocks(pixels), [x, factors], [out], *sizes, BLOCK=BLOCK)
    return out


@triton.jit
def _sum(x, factors, out, pixels, coils, repeat, count, BLOCK: tl.constexpr):
    image, start, i, live = locate(1, pixels, BLOCK)
    x += 2 * start * coils
    factors += 2 * (image // repeat % count) * coils * pixels
    real = tl.zeros(i.shape, out.dtype.element_ty)
    imaginary = real
    for coil in range(coils):
        at = 2 * (coil * tl.cast(pixels, tl.int64) + i)
        a, b = tl.load(x + at, live, 0), tl.load(x + at + 1, live, 0)
        a, b = times(a, b, tl.load(factors + at, live, 0), tl.load(factors + at + 1, live, 0))
        real += a
        imaginary += b
    tl.store(out + 2 * (start + i), real, live)
    tl.store(out + 2 * (start + i) + 1, imaginary, live)

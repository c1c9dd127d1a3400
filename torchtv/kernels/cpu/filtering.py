"""The bank of convolutions for two-dimensional images.

The image is padded around the edges, so that the far larger responses need no padding.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchtv.kernels.cpu.runtime.launch import Kernel, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Constant,
    Reals,
    filled,
    load,
    share,
    store,
    total,
)

_MOST_TAPS = 121  # beyond 11 × 11 the FFT is faster


def convolve(u: Tensor, kernels: Tensor) -> Any:
    if not _suits(u.ndim - 1, kernels):
        return NotImplemented
    out = u.new_empty(len(u), len(kernels), *u.shape[1:])
    taps = kernels.flip(1, 2)
    _respond(threads_for(out.numel()), _wrapped(u, kernels), taps, out, *out.shape, *taps.shape[1:])
    return out


def correlate(v: Tensor, kernels: Tensor) -> Any:
    if not _suits(v.ndim - 2, kernels):
        return NotImplemented
    (samples, _, height, width), (tall, wide) = v.shape, kernels.shape[1:]
    out = v.new_zeros(samples, height, width + wide - 1 + LANES)
    _spread(threads_for(v.numel()), v, kernels.flip(1, 2), out, *v.shape, tall, wide)
    left = (wide - 1) // 2
    u = out[..., left : left + width].clone()
    u[..., width - left :] += out[..., :left]
    u[..., : wide // 2] += out[..., left + width : width + wide - 1]
    return u


def convolve_backward(
    wanted: Sequence[bool], gradient: Tensor, _: Tensor, *arguments: Tensor
) -> Any:
    u, kernels = arguments
    if not _suits(u.ndim - 1, kernels):
        return NotImplemented
    for_u = correlate(gradient, kernels) if wanted[0] else None
    return for_u, _for_kernels(u, gradient, kernels) if wanted[1] else None


def correlate_backward(
    wanted: Sequence[bool], gradient: Tensor, _: Tensor, *arguments: Tensor
) -> Any:
    v, kernels = arguments
    if not _suits(v.ndim - 2, kernels):
        return NotImplemented
    for_v = convolve(gradient, kernels) if wanted[0] else None
    return for_v, _for_kernels(gradient, v, kernels) if wanted[1] else None


def _suits(ndim: int, kernels: Tensor) -> bool:
    return ndim == 2 and kernels[0].numel() <= _MOST_TAPS


def _wrapped(u: Tensor, kernels: Tensor) -> Tensor:
    margins = [side for k in kernels.shape[:0:-1] for side in ((k - 1) // 2, k // 2)]
    return pad(pad(u, margins, "circular"), (0, LANES))


def _for_kernels(u: Tensor, v: Tensor, kernels: Tensor) -> Tensor:
    out = v.new_zeros(len(v), *kernels.shape)
    _overlap(threads_for(v.numel()), _wrapped(u, kernels), v, out, *v.shape, *kernels.shape[1:])
    return out.sum(0).flip(1, 2)


@Kernel
def _respond(
    part: int,
    parts: int,
    u: Reals,
    taps: Reals,
    out: Reals,
    samples: int,
    count: int,
    height: int,
    width: int,
    tall: Constant,
    wide: Constant,
) -> None:
    pitch, size, plane = width + wide - 1 + LANES, tall * wide, height * width
    for task in share(samples * height, part, parts):
        sample, row = task // height, task % height
        for k in range(0, count, 4):
            second, third, fourth = (
                int(k + 1 < count),
                2 * int(k + 2 < count),
                3 * int(k + 3 < count),
            )
            for j in range(0, width, LANES):
                window = u + ((sample * (height + tall - 1) + row) * pitch + j)
                a = b = c = d = filled(u, 0.0)
                for y in range(tall):
                    for x in range(wide):
                        pixels, tap = (
                            load(window + (y * pitch + x)),
                            taps + (k * size + y * wide + x),
                        )
                        a, b = a + tap[0] * pixels, b + tap[second * size] * pixels
                        c, d = c + tap[third * size] * pixels, d + tap[fourth * size] * pixels
                to = out + ((sample * count + k) * plane + row * width + j)
                store(to, a, width - j)
                store(to + second * plane, b, width - j)
                store(to + third * plane, c, width - j)
                store(to + fourth * plane, d, width - j)


@Kernel
def _spread(
    part: int,
    parts: int,
    v: Reals,
    taps: Reals,
    out: Reals,
    samples: int,
    count: int,
    height: int,
    width: int,
    tall: Constant,
    wide: Constant,
) -> None:
    pitch, size = width + wide - 1 + LANES, tall * wide
    for task in share(samples * height, part, parts):
        sample, row = task // height, task % height
        for y in range(tall):
            line = (
                v
                + (sample * count * height + (row - y + (tall - 1) // 2 + height) % height) * width
            )
            for x in range(0, wide, 5):  # five taps share each load
                for j in range(0, width, LANES):
                    a = b = c = d = e = filled(v, 0.0)
                    for k in range(count):
                        values = load(line + (k * height * width + j), width - j)
                        tap = taps + (k * size + y * wide + x)
                        a, b = a + tap[0] * values, b + tap[1 if x + 1 < wide else 0] * values
                        c = c + tap[2 if x + 2 < wide else 0] * values
                        d = d + tap[3 if x + 3 < wide else 0] * values
                        e = e + tap[4 if x + 4 < wide else 0] * values
                    to = out + (task * pitch + j + x)
                    for offset in range(5 if wide - x > 5 else wide - x):
                        found = (a, b, c, d, e)[offset]
                        store(to + offset, load(to + offset) + found)


@Kernel
def _overlap(
    part: int,
    parts: int,
    u: Reals,
    v: Reals,
    out: Reals,
    samples: int,
    count: int,
    height: int,
    width: int,
    tall: Constant,
    wide: Constant,
) -> None:
    pitch = width + wide - 1 + LANES
    for task in share(samples * count, part, parts):
        for y in range(tall):
            for x in range(0, wide, 5):
                a = b = c = d = e = filled(v, 0.0)
                for row in range(height):
                    window = u + ((task // count * (height + tall - 1) + row + y) * pitch + x)
                    for j in range(0, width, LANES):
                        values, at = (
                            load(v + ((task * height + row) * width + j), width - j),
                            window + j,
                        )
                        a, b = a + values * load(at), b + values * load(at + int(x + 1 < wide))
                        c = c + values * load(at + 2 * int(x + 2 < wide))
                        d = d + values * load(at + 3 * int(x + 3 < wide))
                        e = e + values * load(at + 4 * int(x + 4 < wide))
                for offset in range(5 if wide - x > 5 else wide - x):
                    found = (a, b, c, d, e)[offset]
                    out[(task * tall + y) * wide + x + offset] = total(found)

"""The bank of convolutions for two-dimensional images, a row at a time.

The rows that one row needs are first copied side by side, with margins for the wrap. Planes lie a
power of two apart, and reading them in place would keep evicting them from the cache.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchtv.kernels.cpu.runtime.launch import Kernel, new_field, scratch, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Constant,
    Reals,
    Vector,
    barrier,
    copy,
    filled,
    has_wide_registers,
    inlined,
    load,
    maximum,
    minimum,
    prefetch,
    share,
    store,
    total,
)
from torchtv.kernels.filtering import is_small, wrapped

_GROUP = 6  # sums that share each load; more do not fit in AVX2's registers
_WIDE_GROUP = 8  # for each of two vectors, which share each tap and keep AVX-512's units busy

#: The filters, the picture's height and width, the kernels' sizes, the lag and the lines' pitch.
Shape = tuple[int, int, int, int, int, int, int]


def convolve(u: Tensor, kernels: Tensor, lag: int) -> Any:
    if not is_small(kernels):
        return NotImplemented
    v = new_field(u, len(u), len(kernels), *u.shape[1:])
    _sweep(_respond, u, kernels, lag, None, v)
    return v


def w_step(
    u: Tensor,
    kernels: Tensor,
    lag: int,
    target: Tensor | None,
    old_beta: Tensor | None,
    beta: Tensor,
    radius: Tensor | None,
    relaxation: float,
) -> tuple[Tensor, Tensor]:
    if not is_small(kernels):
        return NotImplemented
    new, pulled = new_field(u, len(u), len(kernels), *u.shape[1:]), u.new_empty(*u.shape)
    tensors = _turned(kernels), target, old_beta, beta, radius, new, pulled
    _sweep(_shrink, u, kernels, lag, *tensors, numbers=[relaxation], shares=kernels.shape[1])
    return new, pulled


def residual(u: Tensor, kernels: Tensor, lag: int, target: Tensor) -> Tensor:
    if not is_small(kernels):
        return NotImplemented
    _sweep(_respond, u, kernels, lag, target, v := new_field(u, *target.shape))
    return v


def gaps(
    u: Tensor, kernels: Tensor, lag: int, lam: Tensor, far: Tensor, radius: Tensor | None
) -> Tensor:
    if not is_small(kernels):
        return NotImplemented
    _sweep(_gaps, u, kernels, lag, lam, far, radius, out := u.new_empty(u.shape))
    return out


def _sweep(
    kernel: Kernel,
    u: Tensor,
    kernels: Tensor,
    lag: int,
    *tensors: Tensor | None,
    numbers: Sequence[float] = (),
    shares: int = 0,
) -> None:
    """Each thread has room for the rows that it filters, and for one row of responses.

    After that come so many `shares` of each row, for `_gather`.
    """
    (count, tall, wide), pitch = kernels.shape, _pitch(u, kernels)
    threads, room = threads_for(count * u.numel()), (tall + 1 + count) * pitch
    sizes = pitch, lag, len(u), count, *u.shape[1:], tall, wide
    space = scratch(u, threads * room + pitch + shares * u.numel())
    kernel(threads, u, kernels.flip(1, 2), *tensors, space, *numbers, *sizes)


def _turned(kernels: Tensor) -> Tensor:
    """The taps of the adjoint, with the rows as its outputs."""
    return kernels.flip(1).transpose(0, 1)


def correlate(v: Tensor, kernels: Tensor, lag: int) -> Any:
    if not is_small(kernels):
        return NotImplemented
    u, taps = v.new_empty(len(v), *v.shape[2:]), _turned(kernels)
    threads, pitch = threads_for(v.numel()), _pitch(v, kernels)
    shared = threads * (len(kernels) + 1) * pitch
    space = scratch(v, shared + len(taps) * u.numel())
    _spread(threads, v, taps, u, space, shared, pitch, lag, *v.shape, *kernels.shape[1:])
    return u


def convolve_backward(wanted: Sequence[bool], gradient: Tensor, _: Tensor, *arguments: Any) -> Any:
    u, kernels, lag = arguments
    if not is_small(kernels):
        return NotImplemented
    for_u = correlate(gradient, kernels, lag) if wanted[0] else None
    return for_u, for_kernels(u, gradient, kernels, lag) if wanted[1] else None, None


def correlate_backward(wanted: Sequence[bool], gradient: Tensor, _: Tensor, *arguments: Any) -> Any:
    v, kernels, lag = arguments
    if not is_small(kernels):
        return NotImplemented
    for_v = convolve(gradient, kernels, lag) if wanted[0] else None
    return for_v, for_kernels(gradient, v, kernels, lag) if wanted[1] else None, None


def _pitch(v: Tensor, kernels: Tensor) -> int:
    """Between copied rows, which start on a vector's boundary."""
    return sum(-(-size // LANES) * LANES for size in (v.shape[-1], kernels.shape[-1]))


def for_kernels(u: Tensor, v: Tensor, kernels: Tensor, lag: int) -> Tensor:
    padded, out = pad(wrapped(u, kernels, lag, 1), (0, LANES)), v.new_zeros(len(v), *kernels.shape)
    _overlap(threads_for(v.numel()), padded, v, out, *v.shape, *kernels.shape[1:])
    return out.sum(0).flip(1, 2)


@inlined
def _wrap(row: Reals, line: Reals, before: int, after: int, width: int) -> None:
    for j in range(before):
        (line + -before)[j] = row[width - before + j]
    for j in range(after):
        line[width + j] = row[j]


@inlined
def _added(
    sums: tuple[Vector, ...], pixels: Vector, tap: Reals, size: int, left: int
) -> tuple[Vector, ...]:
    """The compiler drops the sums that are never stored."""
    return (
        sums[0] + tap[0] * pixels,
        sums[1] + tap[size if left > 1 else 0] * pixels,
        sums[2] + tap[2 * size if left > 2 else 0] * pixels,
        sums[3] + tap[3 * size if left > 3 else 0] * pixels,
        sums[4] + tap[4 * size if left > 4 else 0] * pixels,
        sums[5] + tap[5 * size if left > 5 else 0] * pixels,
        sums[6] + tap[6 * size if left > 6 else 0] * pixels,
        sums[7] + tap[7 * size if left > 7 else 0] * pixels,
    )


@inlined
def mix(
    lines: Reals,
    inputs: int,
    pitch: int,
    taps: Reals,
    out: Reals,
    outputs: int,
    stride: int,
    width: int,
    wide: int,
) -> None:
    """out[k, j] = Σ taps[k, i, x] · lines[i, j + x], with rows `stride` and `pitch` apart."""
    size, zero, paired = inputs * wide, filled(lines, 0.0), has_wide_registers()
    group = _WIDE_GROUP if paired else _GROUP
    for k in range(0, outputs, group):
        left = outputs - k
        for j in range(0, width, 2 * LANES if paired else LANES):
            first = second = (zero, zero, zero, zero, zero, zero, zero, zero)
            apart = LANES if width - j > LANES else 0
            for i in range(inputs):
                for x in range(wide):
                    at, tap = lines + (i * pitch + j + x), taps + (k * size + i * wide + x)
                    first = _added(first, load(at), tap, size, left)
                    second = _added(second, load(at + apart), tap, size, left)
            for offset in range(group):
                if offset < left:
                    to = out + ((k + offset) * stride + j)
                    store(to, first[offset], width - j)
                    if paired and apart:
                        store(to + LANES, second[offset], width - j - LANES)


@inlined
def filter_row(
    u: Reals, row: int, taps: Reals, space: Reals, out: Reals, stride: int, shape: Shape
) -> None:
    """The responses along a row of the picture u, `stride` apart. It takes `tall` + 1 lines."""
    count, height, width, tall, wide, lag, pitch = shape
    above, behind, lines = (tall - 1) // 2 - lag, (wide - 1) // 2 - lag, space + pitch
    for y in range(tall):
        source = u + (row + y - above + height) % height * width
        copy(source, lines + y * pitch, width)
        _wrap(source, lines + y * pitch, behind, wide - 1 - behind, width)
    mix(lines + -behind, tall, pitch, taps, out, count, stride, width, wide)


@inlined
def _share_out(lines: Reals, taps: Reals, shares: Reals, shape: Shape) -> None:
    """What a row of responses gives to the `tall` rows of the adjoint around it."""
    count, _, width, tall, wide, lag, pitch = shape
    ahead = wide // 2 + lag
    for k in range(count):
        _wrap(lines + k * pitch, lines + k * pitch, ahead, wide - 1 - ahead, width)
    mix(lines + -ahead, count, pitch, taps, shares, tall, width, width, wide)


@inlined
def _gather(part: int, parts: int, shares: Reals, u: Reals, samples: int, shape: Shape) -> None:
    """Each row of the adjoint is the sum of its shares, once all threads have written theirs."""
    _, height, width, tall, _, lag, _ = shape
    barrier(parts)
    for task in share(samples * height, part, parts):
        first, row = task - task % height, u + task * width
        for y in range(tall):
            other = first + (task - y + (tall - 1) // 2 - lag + height) % height
            for j in range(0, width, LANES):
                pixels = load(shares + ((other * tall + y) * width + j), width - j)
                store(row + j, pixels + load(row + j, width - j) if y else pixels, width - j)


@Kernel
def _respond(
    part: int,
    parts: int,
    u: Reals,
    taps: Reals,
    target: Reals,
    v: Reals,
    space: Reals,
    pitch: int,
    lag: int,
    samples: int,
    count: Constant,
    height: int,
    width: int,
    tall: Constant,
    wide: Constant,
) -> None:
    shape, plane = (count, height, width, tall, wide, lag, pitch), height * width
    own = space + part * (tall + 1 + count) * pitch
    responses = own + (tall + 1) * pitch
    for task in share(samples * height, part, parts):
        sample, row = task // height, task % height
        to = v + (sample * count * plane + row * width)
        if not target:
            filter_row(u + sample * plane, row, taps, own, to, plane, shape)
            continue
        filter_row(u + sample * plane, row, taps, own, responses, pitch, shape)
        old = target + (sample * count * plane + row * width)
        for k in range(count):
            for j in range(0, width, LANES):
                at, left = k * plane + j, width - j
                prefetch(old + (at + width))
                prefetch(to + (at + width))
                store(to + at, load(responses + (k * pitch + j), left) - load(old + at, left), left)


@inlined
def _clamped(x: Vector, limit: Vector) -> Vector:
    return minimum(maximum(x, 0.0 - limit), limit)


@Kernel
def _shrink(
    part: int,
    parts: int,
    u: Reals,
    taps: Reals,
    turned: Reals,
    target: Reals,
    old_beta: Reals,
    beta: Reals,
    radius: Reals,
    new: Reals,
    pulled: Reals,
    space: Reals,
    relaxation: float,
    pitch: int,
    lag: int,
    samples: int,
    count: Constant,
    height: int,
    width: int,
    tall: Constant,
    wide: Constant,
) -> None:
    shape, plane = (count, height, width, tall, wide, lag, pitch), height * width
    own = space + part * (tall + 1 + count) * pitch
    responses = own + (tall + 1) * pitch
    shares = space + (parts * (tall + 1 + count) + 1) * pitch
    for task in share(samples * height, part, parts):
        sample, row = task // height, task % height
        filter_row(u + sample * plane, row, taps, own, responses, pitch, shape)
        threshold = filled(u, 1 / beta[sample])
        ratio = old_beta[sample] / beta[sample] if target else beta[sample]
        for k in range(count):
            for j in range(0, width, LANES):
                at, left = (sample * count + k) * plane + row * width + j, width - j
                Lu = load(responses + (k * pitch + j))
                carried = ratio * (Lu - load(target + at, left)) if target else filled(u, 0.0)
                limit = threshold * load(radius + (task * width + j), left) if radius else threshold
                moved = carried - _clamped(Lu + carried, limit)  # w − Lu
                result = Lu + relaxation * moved - carried
                store(new + at, result, left)
                prefetch(new + (at + width))  # the processor follows fewer streams than these
                prefetch((target if target else new) + (at + width))
                store(responses + (k * pitch + j), result)
        _share_out(responses, turned, shares + task * tall * width, shape)
    _gather(part, parts, shares, pulled, samples, shape)


@Kernel
def _gaps(
    part: int,
    parts: int,
    u: Reals,
    taps: Reals,
    lam: Reals,
    far: Reals,
    radius: Reals,
    out: Reals,
    space: Reals,
    pitch: int,
    lag: int,
    samples: int,
    count: Constant,
    height: int,
    width: int,
    tall: Constant,
    wide: Constant,
) -> None:
    shape, plane = (count, height, width, tall, wide, lag, pitch), height * width
    own = space + part * (tall + 1 + count) * pitch
    responses = own + (tall + 1) * pitch
    for task in share(samples * height, part, parts):
        sample, row = task // height, task % height
        filter_row(u + sample * plane, row, taps, own, responses, pitch, shape)
        for j in range(0, width, LANES):
            gap, left = filled(u, 0.0), width - j
            limit = load(radius + (task * width + j), left) if radius else filled(u, 1.0)
            for k in range(count):
                v = load(responses + (k * pitch + j), left)
                at = lam + ((sample * count + k) * plane + row * width + j)
                prefetch(at + width)
                near = _clamped(load(at, left) + v * (1 / far[sample]), limit)
                gap += maximum(v, 0.0 - v) * limit - v * near
            store(out + (task * width + j), gap, left)


@Kernel
def _spread(
    part: int,
    parts: int,
    v: Reals,
    taps: Reals,
    u: Reals,
    space: Reals,
    shared: int,
    pitch: int,
    lag: int,
    samples: int,
    count: Constant,
    height: int,
    width: int,
    tall: Constant,
    wide: Constant,
) -> None:
    shape, plane = (count, height, width, tall, wide, lag, pitch), height * width
    lines, shares = space + (part * (count + 1) + 1) * pitch, space + shared
    for task in share(samples * height, part, parts):
        source = v + (task // height * count * plane + task % height * width)
        for k in range(count):
            copy(source + k * plane, lines + k * pitch, width)
        _share_out(lines, taps, shares + task * tall * width, shape)
    _gather(part, parts, shares, u, samples, shape)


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

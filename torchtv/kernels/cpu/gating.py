"""The gated w-step, a row at a time.

Each stage works one row behind the one before it, since it needs the rows above and below. Rows
pass from stage to stage through rings that stay in the cache. The backward pass runs the forward
stages again and two more behind them, so it needs nothing but the inputs.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv.kernels.cpu import filtering
from torchtv.kernels.cpu.filtering import filter_row, mix
from torchtv.kernels.cpu.runtime.launch import Kernel, new_field, scratch, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Constant,
    Factors,
    Reals,
    Vector,
    copy,
    counting,
    filled,
    inlined,
    load,
    log,
    maximum,
    part_of,
    positive,
    prefetch,
    sigmoid,
    store,
)
from torchtv.kernels.gating import Gate, suits_kernels

_TAPS = 10  # of `Gate.spread`
_STAGES = 5  # and so the rows that a ring of the backward pass holds; the forward pass has three

#: The filters, the hidden channels, the image's height and width, and the pitch of a ring's lines.
Sizes = tuple[int, int, int, int, int]
#: A sample's u, the filters' taps or null, its target or null, floors, offsets and ratio.
Source = tuple[Reals, Reals, Reals, Reals, Reals, float]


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
    gate, pitch = Gate(*weights), _pitch(u)
    channels, count = gate.squeeze.shape
    out = new_field(u, *u.shape[:2], count, *u.shape[-2:])
    room = ((4 + 6 * u.shape[1]) * count + 7 * channels + size + 4) * pitch
    threads, taps = threads_for(out.numel()), None if kernels is None else kernels.flip(1, 2)
    inputs, space = (u, taps, target, ratio, floor, offset, *gate), scratch(u, threads * room)
    _forward(threads, *inputs, out, space, room, pitch, size, channels, *out.shape)
    return out


def w_step_backward(
    wanted: Sequence[bool],
    gradient: Tensor,
    _: Tensor,
    u: Tensor,
    kernels: Tensor | None,
    target: Tensor | None,
    ratio: Tensor | None,
    floor: Tensor,
    offset: Tensor,
    size: int,
    *weights: Tensor,
) -> Sequence[Tensor | None]:
    if not suits_kernels(u, kernels, ratio, floor):
        return NotImplemented
    gate, shape, threads = Gate(*weights), gradient.shape, threads_for(gradient.numel())
    (channels, count), pitch = gate.squeeze.shape, _pitch(u)
    room = (
        ((3 + 2 * shape[1]) * count + 5 * channels) * _STAGES + count + channels + size + 4
    ) * pitch
    for_Lu, for_target = u.new_empty(shape), u.new_empty(shape) if wanted[2] else None
    # Each thread sums in all lanes of its own vectors.
    sizes = [x.numel() for x in gate]
    shared = u.new_zeros(threads, sum(sizes), LANES)
    own = u.new_zeros(threads, len(u), 2 * count + 1, LANES)
    turned = torch.cat([x.mT.flatten() for x in (gate.squeeze, gate.mix, gate.expand)])
    taps = None if kernels is None else kernels.flip(1, 2)
    inputs = u, taps, target, ratio, floor, offset, *gate, turned, gradient
    outputs, space = (for_Lu, for_target, shared, own), scratch(u, threads * room)
    _backward(threads, *inputs, *outputs, space, room, pitch, size, channels, *shape)
    for_u, for_kernels = for_Lu, None
    if kernels is not None:
        for_u = filtering.correlate(stacks := for_Lu.flatten(0, 1), kernels, 0).view(u.shape)
        for_kernels = (
            filtering.for_kernels(u.flatten(0, 1), stacks, kernels, 0) if wanted[1] else None
        )
    for_floor, for_offset, for_ratio = own.sum((0, 3))[..., None, None].split([count, count, 1], 1)
    numbers = for_ratio.flatten() if wanted[3] else None, for_floor, for_offset
    for_gate = [x.view(y.shape) for x, y in zip(shared.sum((0, 2)).split(sizes), gate)]
    return for_u, for_kernels, for_target, *numbers, None, *for_gate


def _pitch(u: Tensor) -> int:
    """A line ends in a vector of zeros, which is also the margin before the next."""
    return (-(-u.shape[-1] // LANES) + 1) * LANES


@inlined
def _clear(at: Reals, count: int) -> None:
    for i in range(0, count, LANES):
        store(at + i, filled(at, 0.0))


@inlined
def _add(at: Reals, x: Vector) -> None:
    store(at, load(at) + x)


@inlined
def _masks(space: Reals, room: int, size: int, width: int, pitch: int) -> tuple[Reals, Reals]:
    """Clear the rings. The second and third lines mark the columns that exist, and that count."""
    _clear(space, room)
    for j in range(0, width, LANES):
        place = counting(space) + j
        store(space + (pitch + j), positive(width - place))
        inner = positive(place + (1 - (size - 1) // 2)) * positive((width - size // 2) - place)
        store(space + (2 * pitch + j), inner)
    return space + pitch, space + 2 * pitch


@inlined
def _responses(
    source: Source, row: int, planes: int, size: int, lines: Reals, Lu: Reals, sizes: Sizes
) -> None:
    """A row of Lu for each part, followed by those of v."""
    (u, taps, target, _, _, ratio), (count, _, height, width, pitch) = source, sizes
    for plane in range(planes):
        own, shape = Lu + plane * count * pitch, (count, height, width, size, size, 0, pitch)
        if taps:
            filter_row(u + plane * height * width, row, taps, lines, own, pitch, shape)
        for k in range(count):
            start, line = ((plane * count + k) * height + row) * width, own + k * pitch
            if not taps:
                copy(u + start, line, width)
            for j in range(0, width, LANES):
                v = load(line + j)
                if target:
                    prefetch(target + (start + width + j))
                    v += ratio * (v - load(target + (start + j), width - j))
                store(line + (planes * count * pitch + j), v)


@inlined
def _squares(v: Reals, floor: float, planes: int, stride: int) -> Vector:
    squares = filled(v, floor)
    for plane in range(planes):
        x = load(v + plane * stride)
        squares += x * x
    return squares


@inlined
def _squeezed(
    source: Source,
    v: Reals,
    planes: int,
    counted: Reals,
    squeeze: Reals,
    a: Reals,
    h: Reals,
    sizes: Sizes,
) -> None:
    """a, and its hidden channels."""
    count, channels, _, width, pitch = sizes
    for k in range(count):
        for j in range(0, width, LANES):
            squares = _squares(v + (k * pitch + j), source[3][k], planes, count * pitch)
            store(a + (k * pitch + j), (log(squares) + source[4][k]) * load(counted + j))
    mix(a, count, pitch, squeeze, h, channels, pitch, pitch - LANES, 1)


@inlined
def _around(ring: Reals, row: int, depth: int, stride: int) -> tuple[Reals, Reals, Reals]:
    return (
        ring + (row - 1) % depth * stride,
        ring + row % depth * stride,
        ring + (row + 1) % depth * stride,
    )


@inlined
def _three(middle: Reals, step: int) -> Factors:
    return (middle + -step)[0], middle[0], (middle + step)[0]


@inlined
def _nine(taps: Reals, step: int) -> tuple[Factors, Factors, Factors]:
    """Taps that stay in registers. A `step` of −1 turns them around, which gives the adjoint."""
    above, below = taps + (4 - 3 * step), taps + (4 + 3 * step)
    return _three(above, step), _three(taps + 4, step), _three(below, step)


@inlined
def _across(at: Reals, taps: Factors) -> Vector:
    return taps[0] * load(at + -1) + taps[1] * load(at) + taps[2] * load(at + 1)


@inlined
def _stencil(rows: tuple[Reals, Reals, Reals], at: int, taps: tuple[Factors, ...]) -> Vector:
    x = _across(rows[0] + at, taps[0]) + _across(rows[1] + at, taps[1])
    return x + _across(rows[2] + at, taps[2])


@inlined
def _spread(
    rows: tuple[Reals, Reals, Reals], taps: Reals, exists: Reals, h: Reals, sizes: Sizes
) -> None:
    _, channels, _, width, pitch = sizes
    for c in range(channels):
        own, bias = _nine(taps + c * _TAPS, 1), taps[c * _TAPS + 9]
        for j in range(0, width, LANES):
            x = _stencil(rows, c * pitch + j, own) + bias
            store(h + (c * pitch + j), maximum(x, 0.0) * load(exists + j))


@Kernel
def _forward(
    part: int,
    parts: int,
    u: Reals,
    filters: Reals,
    target: Reals,
    ratio: Reals,
    floor: Reals,
    offset: Reals,
    squeeze: Reals,
    spread: Reals,
    mixing: Reals,
    expand: Reals,
    relaxation: Reals,
    out: Reals,
    space: Reals,
    room: int,
    pitch: int,
    size: Constant,
    channels: int,
    samples: int,
    planes: Constant,
    count: int,
    height: int,
    width: int,
) -> None:
    sizes, whole = (count, channels, height, width, pitch), pitch - LANES
    exists, counted = _masks(space + part * room, room, size, width, pitch)
    wide, narrow = count * pitch, channels * pitch
    copied, zeros, both = counted + pitch, space + part * room, 2 * planes * wide
    ring = copied + (size + 1) * pitch
    a = ring + 3 * both
    g, h0 = a + 3 * wide, a + 4 * wide
    h2, h = h0 + 3 * narrow, h0 + 6 * narrow
    top, bottom = (size - 1) // 2, height - size // 2
    for sample in range(samples):
        start, numbers = sample * planes * count * height * width, sample * count
        old, factor = (target + start, ratio[sample]) if target else (target, floor[0])
        picture = u + (start // count if filters else start)
        source = picture, filters, old, floor + numbers, offset + numbers, factor
        first, end = part_of(sample, samples, height, part, parts)
        for y in range(first - 2, end + 2 if first < end else first - 2):
            Lu, mask = ring + y % 3 * both, counted if top <= y < bottom else zeros
            if 0 <= y < height:
                _responses(source, y, planes, size, copied, Lu, sizes)
            to = a + y % 3 * wide, h0 + y % 3 * narrow
            _squeezed(source, Lu + planes * wide, planes, mask, squeeze, to[0], to[1], sizes)

            if y >= first and 0 <= y - 1 < height:
                _spread(_around(h0, y - 1, 3, narrow), spread, exists, h, sizes)
                mix(
                    h, channels, pitch, mixing, h2 + (y - 1) % 3 * narrow, channels, pitch, whole, 1
                )
            else:
                _clear(h2 + (y - 1) % 3 * narrow, narrow)
            row = y - 2
            if row < first:
                continue
            _spread(_around(h2, row, 3, narrow), spread + channels * _TAPS, exists, h, sizes)
            mix(h, channels, pitch, expand, g, count, pitch, whole, 1)
            Lu, mask = ring + row % 3 * both, counted if top <= row < bottom else zeros
            for k in range(count):
                for j in range(0, width, LANES):
                    logit = load(a + (row % 3 * wide + k * pitch + j)) + load(g + (k * pitch + j))
                    share = sigmoid(0.0 - logit) * relaxation[k] * load(mask + j)
                    for plane in range(planes):
                        at, own = (
                            ((plane * count + k) * height + row) * width,
                            Lu + (plane * wide + k * pitch + j),
                        )
                        new = load(own) - share * load(own + planes * wide)
                        store(out + (start + at + j), new, width - j)
                        prefetch(out + (start + at + width + j))


@inlined
def _outer(left: Reals, rows: int, right: Reals, columns: int, sums: Reals, sizes: Sizes) -> None:
    """sums[i, k] += left[i] · right[k], lane by lane. Four sums share each load."""
    width, pitch = sizes[3:]
    for k in range(0, columns, 4):
        more = columns - k
        for i in range(rows):
            a = b = c = d = filled(left, 0.0)
            for j in range(0, width, LANES):
                x, at = load(left + (i * pitch + j)), right + (k * pitch + j)
                a += x * load(at)
                b += x * load(at + (pitch if more > 1 else 0))
                c += x * load(at + (2 * pitch if more > 2 else 0))
                d += x * load(at + (3 * pitch if more > 3 else 0))
            for n in range(4):
                if n < more:
                    _add(sums + (i * columns + k + n) * LANES, (a, b, c, d)[n])


@inlined
def _for_taps(pulled: Reals, rows: tuple[Reals, Reals, Reals], sums: Reals, sizes: Sizes) -> None:
    _, channels, _, width, pitch = sizes
    for c in range(channels):
        for y in range(3):
            left = middle = right = bias = filled(sums, 0.0)
            for at in range(c * pitch, c * pitch + width, LANES):
                x, line = load(pulled + at), rows[y] + at
                left, middle = left + x * load(line + -1), middle + x * load(line)
                right, bias = right + x * load(line + 1), bias + x
            for n in range(4 if y == 2 else 3):
                _add(sums + (c * _TAPS + 3 * y + n) * LANES, (left, middle, right, bias)[n])


@inlined
def _gathered(
    rows: tuple[Reals, Reals, Reals], taps: Reals, mask: Reals, h: Reals, sizes: Sizes
) -> None:
    """The adjoint of `_spread`'s stencil."""
    _, channels, _, width, pitch = sizes
    for c in range(channels):
        own = _nine(taps + c * _TAPS, -1)
        for j in range(0, width, LANES):
            x = _stencil(rows, c * pitch + j, own)
            store(h + (c * pitch + j), x * load(mask + j))


@inlined
def _where_active(pulled: Reals, h: Reals, count: int) -> None:
    for i in range(0, count, LANES):
        store(pulled + i, load(pulled + i) * positive(load(h + i)))


@Kernel
def _backward(
    part: int,
    parts: int,
    u: Reals,
    filters: Reals,
    target: Reals,
    ratio: Reals,
    floor: Reals,
    offset: Reals,
    squeeze: Reals,
    spread: Reals,
    mixing: Reals,
    expand: Reals,
    relaxation: Reals,
    turned: Reals,
    gradient: Reals,
    for_Lu: Reals,
    for_target: Reals,
    shared: Reals,
    own: Reals,
    space: Reals,
    room: int,
    pitch: int,
    size: Constant,
    channels: int,
    samples: int,
    planes: Constant,
    count: int,
    height: int,
    width: int,
) -> None:
    """A name that starts with d is the gradient of what follows: h0 to h3 are g's four stages."""
    sizes, whole, n = (count, channels, height, width, pitch), pitch - LANES, _STAGES
    exists, counted = _masks(space + part * room, room, size, width, pitch)
    wide, narrow, matrix = count * pitch, channels * pitch, count * channels
    copied, zeros, both = counted + pitch, space + part * room, 2 * planes * wide
    ring = copied + (size + 1) * pitch
    a = ring + n * both
    dz, shares, g, h0 = a + n * wide, a + 2 * n * wide, a + 3 * n * wide, a + (3 * n + 1) * wide
    h1, h2, dh1, dh3 = (
        h0 + n * narrow,
        h0 + 2 * n * narrow,
        h0 + 3 * n * narrow,
        h0 + 4 * n * narrow,
    )
    h, second = h0 + 5 * n * narrow, spread + channels * _TAPS
    dsqueeze = shared + part * (2 * matrix + (2 * _TAPS + channels) * channels + count) * LANES
    dspread = dsqueeze + matrix * LANES
    dmix = dspread + 2 * channels * _TAPS * LANES
    dexpand = dmix + channels * channels * LANES
    top, bottom = (size - 1) // 2, height - size // 2
    for sample in range(samples):
        start, numbers = sample * planes * count * height * width, sample * count
        old, factor = (target + start, ratio[sample]) if target else (target, floor[0] - floor[0])
        picture = u + (start // count if filters else start)
        source = picture, filters, old, floor + numbers, offset + numbers, factor
        sums = own + (part * samples + sample) * (2 * count + 1) * LANES
        first, end = part_of(sample, samples, height, part, parts)
        for y in range(first - 4, end + 4 if first < end else first - 4):
            Lu, mask = ring + y % n * both, counted if top <= y < bottom else zeros
            if 0 <= y < height:
                _responses(source, y, planes, size, copied, Lu, sizes)
            to = a + y % n * wide, h0 + y % n * narrow
            _squeezed(source, Lu + planes * wide, planes, mask, squeeze, to[0], to[1], sizes)

            row, line = y - 1, (y - 1) % n * narrow
            if row >= first - 3 and 0 <= row < height:
                _spread(_around(h0, row, n, narrow), spread, exists, h1 + line, sizes)
                mix(h1 + line, channels, pitch, mixing, h2 + line, channels, pitch, whole, 1)
            else:
                _clear(h2 + line, narrow)

            row, line, lines = y - 2, (y - 2) % n * narrow, (y - 2) % n * wide
            if row >= first - 2 and top <= row < bottom:
                _spread(_around(h2, row, n, narrow), second, exists, h, sizes)
                mix(h, channels, pitch, expand, g, count, pitch, whole, 1)
                for k in range(count):
                    drelaxation = filled(u, 0.0)
                    for j in range(0, width, LANES):
                        at, dshare = lines + k * pitch + j, filled(u, 0.0)
                        for plane in range(planes):
                            place = ((plane * count + k) * height + row) * width + j
                            v = load(
                                ring + (row % n * both + (planes + plane) * wide + k * pitch + j)
                            )
                            dshare -= v * load(gradient + (start + place), width - j)
                        closed = sigmoid(0.0 - (load(a + at) + load(g + (k * pitch + j))))
                        drelaxation += dshare * closed * load(counted + j)
                        share = closed * relaxation[k] * load(counted + j)
                        store(shares + at, share)
                        store(dz + at, dshare * share * (closed - 1.0))
                    if first <= row < end:
                        _add(dexpand + (matrix + k) * LANES, drelaxation)
                back = turned + (matrix + channels * channels)
                mix(dz + lines, count, pitch, back, dh3 + line, channels, pitch, whole, 1)
                _where_active(dh3 + line, h, narrow)
                if first <= row < end:
                    _outer(dz + lines, count, h, channels, dexpand, sizes)
                    taps = dspread + channels * _TAPS * LANES
                    _for_taps(dh3 + line, _around(h2, row, n, narrow), taps, sizes)
            else:
                _clear(dz + lines, wide)
                _clear(shares + lines, wide)
                _clear(dh3 + line, narrow)

            row, line = y - 3, (y - 3) % n * narrow
            if row >= first - 1 and 0 <= row < height:
                _gathered(_around(dh3, row, n, narrow), second, exists, h, sizes)
                mix(h, channels, pitch, turned + matrix, dh1 + line, channels, pitch, whole, 1)
                _where_active(dh1 + line, h1 + line, narrow)
                if first <= row < end:
                    _outer(h, channels, h1 + line, channels, dmix, sizes)
                    _for_taps(dh1 + line, _around(h0, row, n, narrow), dspread, sizes)
            else:
                _clear(dh1 + line, narrow)

            row, lines = y - 4, (y - 4) % n * wide
            if row < first:
                continue
            Lu, mask = ring + row % n * both, counted if top <= row < bottom else zeros
            _gathered(_around(dh1, row, n, narrow), spread, mask, h, sizes)
            _outer(h, channels, a + lines, count, dsqueeze, sizes)
            mix(h, channels, pitch, turned, g, count, pitch, whole, 1)
            for k in range(count):
                dfloor = doffset = dratio = filled(u, 0.0)
                for j in range(0, width, LANES):
                    at, left = lines + k * pitch + j, width - j
                    own_v = Lu + (planes * wide + k * pitch + j)
                    da = load(dz + at) + load(g + (k * pitch + j))
                    dsquares = da / _squares(own_v, source[3][k], planes, wide)
                    dfloor, doffset = dfloor + dsquares, doffset + da
                    for plane in range(planes):
                        place = ((plane * count + k) * height + row) * width + j
                        v = load(own_v + plane * wide)
                        given = load(gradient + (start + place), left)
                        dv = 2.0 * dsquares * v - load(shares + at) * given
                        if target:
                            response = load(own_v + (plane - planes) * wide)
                            dratio += dv * (response - load(old + place, left))
                        store(for_Lu + (start + place), given + dv + factor * dv, left)
                        if for_target:
                            store(for_target + (start + place), 0.0 - factor * dv, left)
                _add(sums + k * LANES, dfloor)
                _add(sums + (count + k) * LANES, doffset)
                _add(sums + 2 * count * LANES, dratio)

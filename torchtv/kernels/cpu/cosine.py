"""The scrambled DCT, a blend of its coefficients and its inverse, in one call.

It must equal the library plan of `kernels/cosine.py`, which explains the method. There, the nine
calls around four short FFTs take three times as long as the FFTs.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.tensors import inverse_permutation
from torchtv.kernels.cosine import Plan, count_to, grid_for, makhoul_order, phase, twiddle_turns
from torchtv.kernels.cpu.fft import (
    LARGEST_RADIX,
    ROW,
    STAGES,
    fft,
    positions,
    put,
    stages,
    suits,
    times,
    untangled,
)
from torchtv.kernels.cpu.runtime.launch import Kernel, Pinned, scratch, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Indices,
    Reals,
    barrier,
    filled,
    load,
    positive,
    share,
    store,
    transpose,
)

_LARGE = 2**22  # pixels


class Tables(NamedTuple):
    """For n = height · width pixels. The slots are (blocks of frequencies across, height, ROW)."""

    #: Each entry's pixel, (blocks of rows, width, LANES), and its inverse; the twiddle, halved,
    #: (blocks of rows, width/2 + 1, ROW); the complex roots of unity for width/2 and for height, −i
    #: times those for width, and the shifts; the two lengths' stages, and where frequencies end up.
    arrays: Pinned
    height: int
    width: int
    entries: int
    slots: int


def new_plan(like: Tensor, rows: Tensor, permutation: Tensor) -> Any:
    return FusedPlan(like, rows, permutation) if suits(len(permutation)) else NotImplemented


class FusedPlan(Plan):
    takes_images = True

    def __init__(self, like: Tensor, rows: Tensor, permutation: Tensor) -> None:
        n = len(permutation)
        height, width = grid_for(n)
        half, spare, down = width // 2, -height % LANES, positions(height)
        order = makhoul_order(permutation).view(width, height)
        entries = torch.arange(width * (height + spare), dtype=torch.int32, device="cpu")
        entries = entries.view(-1, width, LANES).transpose(0, 1).flatten(1)[:, :height]
        inverse_order = torch.empty_like(permutation).index_put_((order,), entries)
        order = pad(order, (0, spare)).view(width, -1, LANES).transpose(0, 1).contiguous()
        angle = (
            twiddle_turns(height + spare, width, like, n).view(-1, LANES, half + 1).mT * -math.pi
        )
        twiddle = torch.stack([angle.cos(), angle.sin()], 2).mul_(0.5)
        turns = [
            count_to(half, like) * 2 / half,
            count_to(height, like) * 2 / height,
            count_to(half + 1, like) / half + 0.5,
            inverse_permutation(down).to(like.dtype) / (2 * height),
        ]
        across = positions(half)
        steps = torch.cat(
            [across.new_tensor([stages(half), stages(height)]).flatten(), across, across[:1]]
        ).int()
        roots = phase(torch.cat(turns))
        arrays = Pinned(order, inverse_order, twiddle, roots, steps)
        self.tables = Tables(
            arrays, height, width, order.numel(), (half // LANES + 1) * height * ROW
        )
        del entries, angle

        def number(k: Tensor, d: Tensor, part: int) -> Tensor:
            return (k // LANES * height + down[d]) * ROW + part * LANES + k % LANES

        super().__init__(rows, (height, width), self.tables.slots, number, like)

    def transform(self, pixels: Tensor) -> Tensor:
        slots = pixels.new_empty(*pixels.shape[:-1], self.tables.slots)
        _run(self.tables, pixels, slots, None)
        return slots

    def invert(self, slots: Tensor) -> Tensor:
        out = slots.new_empty(*slots.shape[:-1], self.tables.height * self.tables.width)
        _run(self.tables, None, slots, out)
        return out

    def descend(
        self, pixels: Tensor, target: Tensor | None, length: Tensor | None, damped: bool
    ) -> Tensor:
        out = pixels.new_empty(*pixels.shape)
        if _LARGE <= out.numel() < self.tables.slots:  # room for `_run` to keep the spectrum in
            out = pixels.new_empty(self.tables.slots)[: out.numel()].view(out.shape).detach()
        _run(self.tables, pixels, target, out, self.factors, length, damped)
        return out


def _run(
    tables: Tables,
    pixels: Tensor | None,
    slots: Tensor | None,
    out: Tensor | None,
    chosen: Tensor | None = None,
    lengths: Tensor | None = None,
    damped: bool = False,
) -> None:
    """Write the `slots` of `pixels`, or the pixels of `slots` to `out`, or go all the way.

    On the way, the slots where `chosen` is not zero move as `Plan.descend` says.
    """
    like, size = out if pixels is None else pixels, tables.height * tables.width
    assert like is not None
    count, threads = like.numel() // size, threads_for(2 * like.numel())
    alone = count % threads == 0 or count > 4 * threads  # a thread takes whole images
    # A lone image's result can take the place of its spectrum, if there is room behind it.
    reuse = (
        size >= _LARGE
        and out is not None
        and count == 1
        and out.untyped_storage().nbytes() >= tables.slots * out.itemsize
    )
    shared = tables.entries + (0 if reuse else tables.slots)
    own = (tables.width + LARGEST_RADIX + 2) * ROW
    space = scratch(like, (threads if alone else 1) * shared + threads * own)
    _transform(
        threads,
        *(space, pixels, slots, out, chosen, lengths, *tables.arrays.pointers, tables.height),
        *(tables.width, count, alone, tables.slots, shared, own, threads, reuse, damped),
    )


@Kernel
def _transform(
    part: int,
    parts: int,
    space: Reals,
    pixels: Reals,
    slots: Reals,
    out: Reals,
    chosen: Reals,
    lengths: Reals,
    order: Indices,
    inverse_order: Indices,
    twiddle: Reals,
    roots: Reals,
    steps: Indices,
    height: int,
    width: int,
    count: int,
    alone: int,
    length: int,
    shared: int,
    own: int,
    threads: int,
    reuse: int,
    damped: int,
) -> None:
    half, size, blocks = width // 2, height * width, (height + LANES - 1) // LANES
    member, team = (0, 1) if alone else (part, parts)
    grid = space + (part * shared if alone else 0)
    spectrum = out if reuse else grid + blocks * width * LANES
    rows = space + ((threads if alone else 1) * shared + part * own)
    spare, down_steps, position = rows + (half + 1) * ROW, steps + STAGES, steps + 2 * STAGES
    down_roots = roots + 2 * half
    tangles, shifts = down_roots + 2 * height, down_roots + 2 * (height + half + 1)

    for image in share(count, part if alone else 0, parts if alone else 1):
        for block in share(blocks if pixels else 0, member, team):
            source, index = pixels + image * size, order + block * width * LANES
            for i in range(width * LANES):
                rows[i] = source[index[i]]
            fft(rows, half, steps, roots, spare, 1)
            lanes = LANES if block < height // LANES else height % LANES
            for group in range(half // LANES + 1):
                for k in range(group * LANES, (group + 1) * LANES):
                    here = spare + k % LANES * ROW
                    if k <= half:
                        x, y = rows + position[k] * ROW, rows + position[half - k] * ROW
                        put(here, untangled(x, y, tangles[2 * k], tangles[2 * k + 1]))
                        factor = twiddle + (block * (half + 1) + k) * ROW
                        put(here, times(here, load(factor), load(factor + LANES)))
                column = spectrum + (group * height + block * LANES) * ROW
                for i in range(0, ROW, LANES):
                    transpose(spare + i, ROW, column + i, ROW, LANES, lanes)
        barrier(team)

        amount = lengths[image] if lengths else 0.0
        amount = 1 / (1 + amount) if damped else amount
        for block in share(length // (height * ROW), member, team):
            x = spectrum + block * height * ROW
            if pixels:
                fft(x, height, down_steps, down_roots, spare, 1)
            for row in range(height):
                at, here = (block * height + row) * ROW, x + row * ROW
                cos, sin = filled(x, shifts[2 * row]), filled(x, shifts[2 * row + 1])
                given = slots + (image * length + at)
                if pixels:
                    put(here if out else given, times(here, cos, sin))
                for i in range(0, ROW if chosen else 0, LANES):
                    value, picked = load(here + i), load(chosen + (at + i))
                    picked = positive(picked * picked)
                    goal = load(given + i) if slots else filled(x, 0.0)
                    store(
                        here + i,
                        value + amount * picked * (goal - value) if lengths else value * picked,
                    )
                if out:
                    put(here, times(here if pixels else given, cos * (2 / size), sin * (-2 / size)))
            if out:
                fft(x, height, down_steps, down_roots, spare, -1)
        barrier(team)
        if not out:
            continue

        for block in share(blocks, member, team):
            lanes = LANES if block < height // LANES else height % LANES
            for group in range(half // LANES + 1):  # the last one reaches into `spare`
                column = spectrum + (group * height + block * LANES) * ROW
                for i in range(0, ROW, LANES):
                    transpose(column + i, ROW, rows + (group * LANES * ROW + i), ROW, lanes, LANES)
            for k in range(half + 1):
                here, factor = rows + k * ROW, twiddle + (block * (half + 1) + k) * ROW
                put(here, times(here, load(factor), -1.0 * load(factor + LANES)))
            x = grid + block * width * LANES
            for k in range(half):
                value = untangled(
                    rows + k * ROW, rows + (half - k) * ROW, tangles[2 * k], -tangles[2 * k + 1]
                )
                put(x + position[k] * ROW, value)
            fft(x, half, steps, roots, spare, -1)
        barrier(team)

        target = out + image * size
        for i in share(size, member, team):
            target[i] = grid[inverse_order[i]]

"""A real FFT of pictures, a division and the inverse FFT, in one call."""

import functools

import torch
from torch import Tensor

from torchtv.common.tensors import inverse_permutation
from torchtv.kernels.cosine import count_to, phase
from torchtv.kernels.cpu.fft import (
    LARGEST_RADIX,
    ROW,
    STAGES,
    fft,
    positions,
    put,
    stages,
    untangled,
)
from torchtv.kernels.cpu.runtime.launch import Kernel, Pinned, scratch, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Indices,
    Reals,
    barrier,
    load,
    share,
    transpose,
)


def solve(right: Tensor, eigenvalues: Tensor, shift: Tensor) -> Tensor:
    if right.ndim != 4 or right.is_complex() or not isinstance(shift, Tensor):
        return NotImplemented
    samples, planes, height, width = right.shape
    columns = width // 2 + 1
    # Odd radices round a bright background more than the library does.
    fits = (height * width).bit_count() == 1 and min(height, width) > 2
    fits &= eigenvalues.shape[-2:] == (height, columns) and eigenvalues.numel() == height * columns
    if not (fits and shift.shape in ((), (1, 1, 1, 1), (samples, 1, 1, 1))):
        return NotImplemented
    threads, count = threads_for(right.numel()), samples * planes
    shared, own = -(-columns // LANES) * height * ROW, (width + 2 * LARGEST_RADIX + 2) * ROW
    out, space = right.new_empty(*right.shape), scratch(right, shared + threads * own)
    tables = _tables(height, width, right.dtype).pointers
    sizes = count, shift.numel(), height, width, shared, own
    _divide(threads, right, eigenvalues, shift, out, space, *tables, *sizes)
    return out


@functools.lru_cache(16)
def _tables(height: int, width: int, dtype: torch.dtype) -> Pinned:
    """The roots across, down and for untangling; then the stages, and where frequencies end up."""
    like, half = torch.empty(0, dtype=dtype, device="cpu"), width // 2
    turns = [count_to(n, like) * 2 / n for n in (half, height)]
    roots = phase(torch.cat([*turns, count_to(half + 1, like) / half + 0.5]))
    across, down = positions(half), inverse_permutation(positions(height))
    radices = across.new_tensor([*stages(half), *stages(height)])
    return Pinned(roots, torch.cat([radices, down, across, across[:1]]).int())


@Kernel
def _divide(
    part: int,
    parts: int,
    right: Reals,
    eigenvalues: Reals,
    shift: Reals,
    out: Reals,
    spectrum: Reals,
    roots: Reals,
    steps: Indices,
    planes: int,
    shifts: int,
    height: int,
    width: int,
    shared: int,
    own: int,
) -> None:
    """The spectrum is (groups of `LANES` frequencies across, height, ROW)."""
    half, lanes = width // 2, height if height < LANES else LANES
    groups, rows = half // LANES + 1, spectrum + (shared + part * own)
    other, spare = rows + half * ROW, rows + (width + LANES) * ROW
    down_roots, tangles = roots + 2 * half, roots + 2 * (half + height)
    frequency, position = steps + 2 * STAGES, steps + (2 * STAGES + height)
    for plane in range(planes):
        for block in share(height // lanes, part, parts):
            transpose(
                right + (plane * height + block * LANES) * width, width, rows, LANES, lanes, width
            )
            fft(rows, half, steps, roots, spare, 1)
            for k in range(half + 1):
                x, y = rows + position[k] * ROW, rows + position[half - k] * ROW
                put(other + k * ROW, untangled(x, y, tangles[2 * k], tangles[2 * k + 1]))
            for i in range(2 * groups):
                group, start = i // 2, i % 2 * LANES
                column = spectrum + ((group * height + block * LANES) * ROW + start)
                transpose(other + (group * LANES * ROW + start), ROW, column, ROW, LANES, lanes)
        barrier(parts)

        amount = shift[plane * shifts // planes]
        for group in share(groups, part, parts):
            x, left = spectrum + group * height * ROW, half + 1 - group * LANES
            fft(x, height, steps + STAGES, down_roots, spare, 1)
            for row in range(height):
                values = load(
                    eigenvalues + (frequency[row] * (half + 1) + group * LANES), left, 1.0
                )
                factor, at = 0.5 / (height * width) / (values + amount), x + row * ROW
                put(at, (load(at, left) * factor, load(at + LANES, left) * factor))
            fft(x, height, steps + STAGES, down_roots, spare, -1)
        barrier(parts)

        for block in share(height // lanes, part, parts):
            for i in range(2 * groups):
                group, start = i // 2, i % 2 * LANES
                column = spectrum + ((group * height + block * LANES) * ROW + start)
                transpose(column, ROW, other + (group * LANES * ROW + start), ROW, lanes, LANES)
            for k in range(half):
                x, y = other + k * ROW, other + (half - k) * ROW
                put(rows + position[k] * ROW, untangled(x, y, tangles[2 * k], -tangles[2 * k + 1]))
            fft(rows, half, steps, roots, spare, -1)
            transpose(
                rows, LANES, out + (plane * height + block * LANES) * width, width, width, lanes
            )

"""Solve (DᵀD + shift · I) u = right, which the FFT diagonalises.

The FFT along the first axis is the slow one, since its entries lie far apart. The kernel leaves it
out. What remains for each frequency of the other axes is d·uᵢ + c·(2uᵢ − uᵢ₋₁ − uᵢ₊₁) = xᵢ around a
circle, where c is the first axis's factor squared. Its solution is x/d smoothed once in each
direction by y ← y + rate · (xᵢ − y), with (c/d) · rate² + rate = 1.
"""

import functools

import torch
from torch import Tensor

from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.kernels.cosine import count_to, phase
from torchtv.kernels.cpu.fft import (
    LARGEST_RADIX,
    ROW,
    STAGES,
    fft,
    positions,
    put,
    stages,
    suits,
    untangled,
)
from torchtv.kernels.cpu.runtime.launch import Kernel, Pinned, scratch, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Indices,
    Reals,
    barrier,
    filled,
    inlined,
    load,
    rsqrt,
    share,
    store,
    transpose,
)
from torchtv.kernels.cpu.stencil import adjoint_row
from torchtv.kernels.grid import Grid
from torchtv.kernels.splitting import solve_diagonal

#: Up to this many pixels a call, the library's set-up costs more than its faster FFT saves.
_OWN_FFT = 2**18


def solve(grid: Grid, right: Tensor, shift: Tensor) -> Tensor:
    if (u := solve_at_once(grid, right, shift)) is not None:
        return u
    samples, planes, height, *others = right.shape
    if not others:
        return solve_diagonal(grid.eigenvalues(right), right, shift)
    across, width, _ = _tables(grid, shape := tuple(others), right.dtype)
    numbers = grid.factors[0] ** 2, samples * planes, shift.numel(), height, width
    x = forward_fft(right, shape).contiguous()
    _columns(threads_for(right.numel()), x, across, shift, *numbers)
    return inverse_fft(x, shape, True)


def solve_at_once(
    grid: Grid, right: Tensor, shift: Tensor, field: Tensor | None = None
) -> Tensor | None:
    """In one kernel, or None. With a `field`, the right side is Dᵀ field + shift · right."""
    if right.ndim != 4 or (size := right.numel()) > _OWN_FFT:
        return None
    samples, planes, height, length = right.shape
    (_, width, tables), threads = _tables(grid, (length,), right.dtype), threads_for(size)
    if tables is None:
        return None
    numbers = grid.factors[0] ** 2, samples * planes, shift.numel(), height, width
    out, own = right.new_empty(*right.shape), (width + LARGEST_RADIX + 2) * ROW
    space = scratch(right, samples * planes * height * width + threads * own)
    _whole(threads, right, field, out, space, shift, *tables.pointers, *numbers, own, *grid.factors)
    return out


@functools.lru_cache(16)
def _tables(
    grid: Grid, shape: tuple[int, ...], dtype: torch.dtype
) -> tuple[Tensor, int, Pinned | None]:
    """The eigenvalues along the other axes, each twice: for the real and the imaginary part."""
    like, half = torch.empty(1, *shape, dtype=dtype, device="cpu"), shape[-1] // 2
    across = grid.eigenvalues(like).repeat_interleave(2, -1)
    # Odd radices round a bright background more than the library does.
    if len(shape) > 1 or not suits(shape[0]) or shape[0].bit_count() > 1:
        return across, across.numel(), None
    roots = phase(
        torch.cat([count_to(half, like) * 2 / half, count_to(half + 1, like) / half + 0.5])
    )
    steps = torch.cat(
        [torch.tensor(stages(half), device="cpu"), positions(half), positions(1)]
    ).int()
    return across, across.numel(), Pinned(across, roots, steps)


@inlined
def _smooth(
    part: int,
    parts: int,
    x: Reals,
    eigenvalues: Reals,
    shift: Reals,
    c: float,
    planes: int,
    shifts: int,
    height: int,
    width: int,
) -> None:
    blocks = (width + LANES - 1) // LANES
    for task in share(planes * blocks, part, parts):
        plane, j = task // blocks, task % blocks * LANES
        top, count = x + (plane * height * width + j), width - j
        d = load(eigenvalues + j, count) + shift[plane * shifts // planes]
        square = 1.0 + 4 * c / d
        rate = 2.0 / (1.0 + square * rsqrt(square))
        # The mean passes unchanged, and a large one would drown the rest in rounding.
        mean = filled(x, 0.0)
        for i in range(height):
            mean += load(top + i * width, count)
        mean = mean / height
        for start, stride in ((0, width), ((height - 1) * width, -width)):
            offset = mean if stride > 0 else filled(x, 0.0)
            # A round from zero ends at the share `unit` of the value that the circle comes back to.
            y, unit = filled(x, 0.0), filled(x, 0.0)
            for i in range(height):
                y += rate * (load(top + (start + i * stride), count) - offset - y)
                unit += rate * (1.0 - unit)
            y = y / unit
            for i in range(height):
                at = top + (start + i * stride)
                y += rate * (load(at, count) - offset - y)
                store(at, y if stride > 0 else (y + mean) / d, count)


@Kernel
def _columns(
    part: int,
    parts: int,
    x: Reals,
    eigenvalues: Reals,
    shift: Reals,
    c: float,
    planes: int,
    shifts: int,
    height: int,
    width: int,
) -> None:
    _smooth(part, parts, x, eigenvalues, shift, c, planes, shifts, height, width)


@Kernel
def _whole(
    part: int,
    parts: int,
    right: Reals,
    field: Reals,
    out: Reals,
    spectrum: Reals,
    shift: Reals,
    eigenvalues: Reals,
    roots: Reals,
    steps: Indices,
    c: float,
    planes: int,
    shifts: int,
    height: int,
    pitch: int,
    own: int,
    down: float,
    across: float,
) -> None:
    """With the real FFTs along the rows as well, `LANES` rows at a time."""
    width, half, count = pitch - 2, pitch // 2 - 1, planes * height
    rows, tangles, position = (
        spectrum + (count * pitch + part * own),
        roots + 2 * half,
        steps + STAGES,
    )
    other, spare = rows + (half + 1) * ROW, rows + pitch * ROW
    for block in share((count + LANES - 1) // LANES, part, parts):
        lanes = LANES if (block + 1) * LANES <= count else count % LANES
        for row in range(block * LANES, block * LANES + lanes if field else 0):
            amount, shape = shift[row // (count // shifts)], (1, height, width)
            adjoint_row(field, right, amount, out, row, count, shape, (1.0, down, across), 2)
        source = out if field else right
        transpose(source + block * LANES * width, width, rows, LANES, lanes, width)
        fft(rows, half, steps, roots, spare, 1)
        for k in range(half + 1):
            x, y = rows + position[k] * ROW, rows + position[half - k] * ROW
            put(other + k * ROW, untangled(x, y, tangles[2 * k], tangles[2 * k + 1]))
        transpose(other, LANES, spectrum + block * LANES * pitch, pitch, pitch, lanes)
    barrier(parts)
    _smooth(part, parts, spectrum, eigenvalues, shift, c, planes, shifts, height, pitch)
    barrier(parts)
    for block in share((count + LANES - 1) // LANES, part, parts):
        lanes = LANES if (block + 1) * LANES <= count else count % LANES
        transpose(spectrum + block * LANES * pitch, pitch, other, LANES, lanes, pitch)
        for k in range(half):
            a, b = untangled(
                other + k * ROW, other + (half - k) * ROW, tangles[2 * k], -tangles[2 * k + 1]
            )
            put(rows + position[k] * ROW, (a * (0.5 / width), b * (0.5 / width)))
        fft(rows, half, steps, roots, spare, -1)
        transpose(rows, LANES, out + block * LANES * width, width, width, lanes)

"""Solve (DᵀD + shift · I) u = right, which the FFT diagonalises.

The FFT along the first axis is the slow one, since its entries lie far apart. The kernel leaves it
out. What remains for each frequency of the other axes is d·uᵢ + c·(2uᵢ − uᵢ₋₁ − uᵢ₊₁) = xᵢ around a
circle, where c is the first axis's factor squared. Its solution is x/d smoothed once in each
direction by y ← y + rate · (xᵢ − y), with (c/d) · rate² + rate = 1.
"""

import functools

import torch
from torch import Tensor

from torchtv._fft import forward_fft, inverse_fft
from torchtv.kernels.cpu.runtime.launch import Kernel, threads_for
from torchtv.kernels.cpu.runtime.simd import LANES, Reals, filled, load, rsqrt, share, store
from torchtv.kernels.grid import Grid
from torchtv.kernels.splitting import solve_diagonal


def solve(grid: Grid, right: Tensor, shift: Tensor) -> Tensor:
    samples, planes, height, *others = right.shape
    if not others:
        return solve_diagonal(grid.eigenvalues(right), right, shift)
    x, across = forward_fft(right, tuple(others)), _across(grid, tuple(others), right.dtype)
    x, sizes = x.contiguous(), (samples * planes, shift.numel(), height, across.numel())
    _columns(threads_for(right.numel()), x, across, shift, grid.factors[0] ** 2, *sizes)
    return inverse_fft(x, tuple(others), True)


@functools.lru_cache(16)
def _across(grid: Grid, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """The eigenvalues along the other axes, each twice: for the real and the imaginary part."""
    like = torch.empty(1, *shape, dtype=dtype, device="cpu")
    return grid.eigenvalues(like).repeat_interleave(2, -1)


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

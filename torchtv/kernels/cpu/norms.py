"""The averages that the stopping rule and the step sizes look at."""

from typing import Any

from torch import Tensor

from torchtv.kernels.cpu.runtime.launch import Kernel, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Constant,
    Factors,
    Reals,
    Sizes,
    filled,
    load,
    minimum,
    part_of,
    rsqrt,
    total,
)
from torchtv.kernels.cpu.stencil import geometry, neighbours
from torchtv.kernels.grid import TINY, Grid
from torchtv.kernels.norms import Averages


def mean_root(grid: Grid, u: Tensor, unit: Tensor) -> Tensor:
    return averages(grid, u, None, None, unit, None, None).roots


def averages(
    grid: Grid, u: Tensor, lam: Any, step: Any, unit: Tensor, *maps: Tensor | None
) -> Averages:
    threads = threads_for(u.numel())
    means = u.new_zeros(threads, 4, *unit.shape)
    _rows(threads, u, lam, step, unit, *maps, means, *geometry(grid, u.shape))
    return Averages(*(means[0] if threads == 1 else means.sum(0)).unbind())


@Kernel
def _rows(
    part: int,
    parts: int,
    u: Reals,
    lam: Reals,
    step: Reals,
    unit: Reals,
    weight: Reals,
    coverage: Reals,
    means: Reals,
    samples: int,
    planes: int,
    shape: Sizes,
    factors: Factors,
    neumann: int,
    axes: Constant,
    joined: Constant,
    together: Constant,
) -> None:
    width, rows = shape[2], shape[0] * shape[1]
    pixels, own = rows * width, planes // joined * rows
    for sample in range(samples):
        first, last = part_of(sample, samples, own, part, parts)
        scale, out = 1 / unit[sample], means + (4 * part * samples + sample)
        all_roots = all_lengths = all_gaps = all_fourths = 0.0
        for task in range(first, last):
            row = task % rows
            start = (sample * planes + task // rows * joined) * pixels + row * width
            ahead = neighbours(row, shape, 1)
            roots = lengths = gaps = fourths = filled(u, 0.0)
            for j in range(0, width, LANES):
                pixel = sample * pixels + row * width + j
                radius = load(weight + pixel, width - j) if weight else filled(u, 1.0)
                share = load(coverage + pixel, width - j) if coverage else filled(u, 1.0)
                for lead in range(0, axes, together):
                    squares = dot = dual_size = filled(u, 0.0)
                    for k in range(together * joined):
                        axis, at = lead + k // joined + 3 - axes, start + k % joined * pixels
                        count = inner = width - j - axis // 2
                        if not neumann:
                            count = width - j
                        elif ahead[axis] <= 0:
                            count = inner = 0
                        # The row's first pixel fills both, so it wraps or it cancels.
                        slope = load(u + (at + j + ahead[axis]), inner, u[at])
                        slope = (slope - load(u + (at + j), count, u[at])) * (scale * factors[axis])
                        squares += slope * slope
                        if lam:
                            at += (axis + axes - 3) * samples * planes * pixels
                            dual = load(lam + (at + j), count)
                            dot, dual_size = dot + dual * slope, dual_size + dual * dual
                    length = squares * rsqrt(squares + TINY)
                    roots, lengths = (
                        roots + share * length * rsqrt(length + TINY),
                        lengths + share * length,
                    )
                    if lam:
                        dot *= minimum(radius * rsqrt(dual_size + TINY), 1.0)
                        gaps += share * (radius * length - dot)
                for k in range(joined if step else 0):
                    moved = scale * share * load(step + (start + k * pixels + j), width - j)
                    fourths += moved * moved * (moved * moved)
            all_roots, all_gaps = all_roots + total(roots), all_gaps + total(gaps)
            all_lengths, all_fourths = all_lengths + total(lengths), all_fourths + total(fourths)
        norms = own * width * (axes // together)
        out[0], out[samples] = all_roots / norms, all_lengths / norms
        out[2 * samples], out[3 * samples] = all_gaps / norms, all_fourths / (planes * pixels)

"""The averages that the stopping rule and the step sizes look at, as one sum for each program."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.grid import TINY, Grid
from torchtv.kernels.norms import Averages
from torchtv.kernels.triton.launch import launch
from torchtv.kernels.triton.stencil import difference, geometry, locate_tile

_TINY = tl.constexpr(TINY)


def mean_root(grid: Grid, u: Tensor, unit: Tensor) -> Tensor:
    return averages(grid, u, None, None, unit, None, None).roots


def averages(grid: Grid, u: Tensor, *inputs: Any) -> Averages:
    programs, sizes, constants = geometry(grid, u)
    sums = u.new_empty(len(u), programs // len(u), 4)
    launch(_survey, programs, [u, *inputs], [sums], *sizes, **constants)
    return Averages(*(x.view(-1, *[1] * (u.ndim - 1)) for x in sums.sum(1).unbind(1)))


@triton.jit
def _survey(
    u,
    lam,
    step,
    unit,
    weight,
    coverage,
    sums,
    samples,
    planes,
    depth,
    height,
    width,
    factors,
    JOINED: tl.constexpr,
    PLANES: tl.constexpr,
    BLOCK: tl.constexpr,
    NEUMANN: tl.constexpr,
    TOGETHER: tl.constexpr,
):
    pixels = depth * height * width
    sample, start, i, live = locate_tile(planes, pixels, JOINED, PLANES, BLOCK)
    stack, scale = tl.cast(samples, tl.int64) * planes * pixels, 1 / tl.load(unit + sample)
    zero, blank = tl.full(i.shape, 0, scale.dtype), tl.full(live.shape, 0, scale.dtype)
    radius, share = zero + 1, zero + 1
    if weight is not None:
        radius = tl.load(weight + sample * pixels + i, i < pixels, 0)
    if coverage is not None:
        share = tl.load(coverage + sample * pixels + i, i < pixels, 0)
    roots, lengths, gaps, moved = zero, zero, zero, blank
    for lead in tl.static_range(0, len(factors), TOGETHER):
        squares, dots, pulls = blank, blank, blank
        for axis in tl.static_range(lead, lead + TOGETHER):
            slope, wraps = difference(u + start, i, live, depth, height, width, factors, axis)
            slope = tl.where(wraps & NEUMANN, 0, slope * scale)
            squares += slope * slope
            if lam is not None:
                dual = tl.where(
                    wraps & NEUMANN, 0, tl.load(lam + axis * stack + start + i, live, 0)
                )
                dots += dual * slope
                pulls += dual * dual
        length = tl.sqrt(tl.sum(squares, 0, keep_dims=True))
        roots += share * tl.sqrt(length)
        lengths += share * length
        if lam is not None:
            kept = tl.minimum(radius * tl.rsqrt(tl.sum(pulls, 0, keep_dims=True) + _TINY), 1)
            gaps += share * (radius * length - kept * tl.sum(dots, 0, keep_dims=True))
    if step is not None:
        moved = scale * share * tl.load(step + start + i, live, 0)
    own, entries = sums + 4 * tl.program_id(0).to(tl.int64), tl.cast(pixels, scale.dtype) * planes
    norms = entries * (len(factors) // TOGETHER) / JOINED
    tl.store(own, tl.sum(roots) / norms)
    tl.store(own + 1, tl.sum(lengths) / norms)
    tl.store(own + 2, tl.sum(gaps) / norms)
    tl.store(own + 3, tl.sum(moved * moved * (moved * moved)) / entries)

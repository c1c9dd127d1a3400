"""The shrinkage of a field: max(‖v‖ − weight · threshold, 0) · v/‖v‖ for each pixel's vector v."""

from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import is_tracked
from torchtv.kernels.grid import TINY, Grid
from torchtv.kernels.launch import Kernel, can_fuse, can_fuse_untracked, threads_for
from torchtv.kernels.simd import (
    LANES,
    Constant,
    Factors,
    Reals,
    Sizes,
    filled,
    inlined,
    load,
    minimum,
    positive,
    rsqrt,
    share,
    store,
)


def shrink(grid: Grid, v: Tensor, threshold: Tensor, weight: Tensor | None) -> Tensor:
    if not can_fuse(v):
        return formula(grid, v, threshold, weight)
    if is_tracked(v, threshold, weight):
        return _Shrink.apply(grid, v, threshold, weight)
    return _fused(grid, v, threshold, weight, None, None)


def formula(grid: Grid, v: Tensor, threshold: Tensor, weight: Tensor | None) -> Tensor:
    counted = grid.counted(v)
    return v.addcmul(counted, grid.share_in_ball(counted / threshold, weight), value=-1)


def _fused(
    grid: Grid, v: Tensor, threshold: Tensor, weight: Any, gradient: Any, radial: Any
) -> Tensor:
    out = v.new_empty(v.shape)
    _pixels(
        threads_for(v.numel()), v, threshold, weight, gradient, radial, out, *grid.for_loops(v[0])
    )
    return out


class _Shrink(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grid: Grid, v: Tensor, threshold: Tensor, weight: Any) -> Tensor:
        ctx.grid = grid
        ctx.save_for_backward(v, threshold, weight)
        return _fused(grid, v, threshold, weight, None, None)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        grid, (v, threshold, weight) = ctx.grid, ctx.saved_tensors
        if can_fuse_untracked(gradient, v, threshold, weight):
            radial = v.new_zeros(v.shape[1:])
            pulled = _fused(grid, v, threshold, weight, gradient, radial)
        else:
            pulled, radial = _backward_formula(grid, v, threshold, weight, gradient)
        if weight is None:
            return None, pulled, -radial.sum_to_size(threshold.shape), None
        for_threshold = -(radial * weight).sum_to_size(threshold.shape)
        return None, pulled, for_threshold, -(radial * threshold).sum_to_size(weight.shape)


def _backward_formula(
    grid: Grid, v: Tensor, threshold: Tensor, weight: Tensor | None, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient of v, and the gradient's component along v where v is long enough to count."""
    counted = grid.counted(v) / threshold
    inverse = (grid.pooled(counted * counted) + TINY).rsqrt()
    share, direction = (
        (inverse if weight is None else inverse * weight).clamp_max(1),
        counted * inverse,
    )
    radial = grid.pooled(direction * gradient) * (share < 1)
    return gradient - share * (grid.counted(gradient) - radial * direction), radial.sum(0)


@inlined
def counted_extents(row: int, shape: Sizes, neumann: int) -> Sizes:
    """How many of the row's differences along each axis enter the norm."""
    depth, height, width = shape
    return (
        0 if neumann and row // height % depth == depth - 1 else width,
        0 if neumann and row % height == height - 1 else width,
        width - neumann,
    )


@Kernel
def _pixels(
    part: int,
    parts: int,
    v: Reals,
    threshold: Reals,
    weight: Reals,
    gradient: Reals,
    radial_out: Reals,
    out: Reals,
    samples: int,
    planes: int,
    shape: Sizes,
    factors: Factors,
    neumann: int,
    axes: Constant,
    joined: Constant,
    together: Constant,
) -> None:
    """The shrinkage or, given a `gradient`, its backward pass."""
    width, rows = shape[2], shape[0] * shape[1]
    pixels = rows * width
    for task in share(samples * planes // joined * rows, part, parts):
        row, plane = task % rows, task // rows * joined
        sample, extents = plane // planes, counted_extents(row, shape, neumann)
        unit = 1 / threshold[sample]
        for j in range(0, width, LANES):
            at, count = plane * pixels + row * width + j, width - j
            for lead in range(0, axes, together):
                squares, dot = filled(v, TINY), filled(v, 0.0)
                for k in range(together * joined):
                    axis = lead + k // joined
                    i = (axis * samples * planes + k % joined) * pixels + at
                    counted = unit * load(v + i, extents[axis + 3 - axes] - j)
                    squares += counted * counted
                    if gradient:
                        dot += counted * load(gradient + i, count)
                inverse = kept = rsqrt(squares)
                if weight:
                    kept = kept * load(weight + (sample * pixels + row * width + j), count)
                radial, kept = dot * inverse * positive(1.0 - kept), minimum(kept, 1.0)
                if gradient:
                    store(radial_out + at, load(radial_out + at, count) + radial, count)
                source, along = gradient if gradient else v, radial * inverse * unit
                for k in range(together * joined):
                    axis = lead + k // joined
                    i = (axis * samples * planes + k % joined) * pixels + at
                    extent = extents[axis + 3 - axes] - j
                    removed = load(source + i, extent) - along * load(v + i, extent)
                    store(out + i, load(source + i, count) - kept * removed, count)

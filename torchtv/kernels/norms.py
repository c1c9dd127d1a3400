"""The averages that the stopping rule and the step sizes look at."""

from torch import Tensor

from torchtv.kernels.grid import TINY, Grid
from torchtv.kernels.launch import Kernel, can_fuse, can_fuse_untracked, threads_for
from torchtv.kernels.simd import (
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
from torchtv.kernels.sums import neighbours


def survey(
    grid: Grid, u: Tensor, lam: Tensor, step: Tensor, unit: Tensor, weight: Tensor | None
) -> tuple[Tensor, ...]:
    """Three means per sample, with u and `step` in multiples of `unit`, which keeps them in range:

    of √‖Dᵢu‖;  of the duality gap weightᵢ‖Dᵢu‖ − ⟨project(λᵢ), Dᵢu⟩;  and of step⁴.
    """
    if not can_fuse(u):
        return formula(grid, u, lam, step, unit, weight)
    threads = threads_for(u.numel())
    means = u.new_zeros(threads, 3, *unit.shape)
    _rows(threads, u, lam, step, unit, weight, means, *grid.for_loops(u))
    return (means[0] if threads == 1 else means.sum(0)).unbind()


def typical_slope(grid: Grid, u: Tensor, unit: Tensor) -> Tensor:
    """mean(√‖Dᵢu‖)² per sample: an average that a few edges cannot dominate."""
    if can_fuse_untracked(u, unit):
        return survey(grid, u, None, u, unit, None)[0].square() * unit  # type: ignore[arg-type]
    squares = grid.pooled(grid.counted(grid.D(u / unit)).square()) + TINY
    return (squares**0.25).mean(0).mean(tuple(range(1 - u.ndim, 0)), keepdim=True).square() * unit


def formula(
    grid: Grid, u: Tensor, lam: Tensor, step: Tensor, unit: Tensor, weight: Tensor | None
) -> tuple[Tensor, ...]:
    Du, dims = grid.D(u / unit), tuple(range(1 - u.ndim, 0))
    lengths = grid.lengths(Du)
    gaps = lengths * (1 if weight is None else weight) - grid.pooled(grid.project(lam, weight) * Du)
    means = (lengths.sqrt().mean(0), gaps.mean(0), (step / unit).square().square())
    return tuple(x.mean(dims, keepdim=True) for x in means)


@Kernel
def _rows(
    part: int,
    parts: int,
    u: Reals,
    lam: Reals,
    step: Reals,
    unit: Reals,
    weight: Reals,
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
    """Without λ, only the first mean is right."""
    width, rows = shape[2], shape[0] * shape[1]
    pixels, own = rows * width, planes // joined * rows
    for sample in range(samples):
        first, last = part_of(sample, samples, own, part, parts)
        scale, all_roots, all_gaps, all_fourths = 1 / unit[sample], 0.0, 0.0, 0.0
        for task in range(first, last):
            row = task % rows
            start = (sample * planes + task // rows * joined) * pixels + row * width
            ahead = neighbours(row, shape, 1)
            roots = gaps = fourths = filled(u, 0.0)
            for j in range(0, width, LANES):
                radius = filled(u, 1.0)
                if weight:
                    radius = load(weight + (sample * pixels + row * width + j), width - j)
                for lead in range(0, axes, together):
                    squares = dot = pull = filled(u, 0.0)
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
                            dot, pull = dot + dual * slope, pull + dual * dual
                    length = squares * rsqrt(squares + TINY)
                    roots += length * rsqrt(length + TINY)
                    if lam:
                        gaps += radius * length - dot * minimum(radius * rsqrt(pull + TINY), 1.0)
                for k in range(joined if lam else 0):
                    moved = scale * load(step + (start + k * pixels + j), width - j)
                    fourths += moved * moved * (moved * moved)
            all_roots, all_gaps = all_roots + total(roots), all_gaps + total(gaps)
            all_fourths += total(fourths)
        norms, out = own * width * (axes // together), means + (3 * part * samples + sample)
        out[0], out[samples] = all_roots / norms, all_gaps / norms
        out[2 * samples] = all_fourths / (planes * pixels)

"""Cheap first images."""

from torch import Tensor

from torchtv.common.tensors import divide
from torchtv.kernels import splitting
from torchtv.problem.problem import Problem


def first_estimate(problem: Problem) -> Tensor:
    """The best constant image, improved by one step of steepest descent; or the caller's start."""
    return problem.units.flat + problem.first_descent() if problem.x0 is None else problem.x0


def smooth_estimate(problem: Problem) -> Tensor:
    """That step through a low-pass filter, which removes most of its aliasing noise."""
    if problem.x0 is not None:
        return problem.x0
    flat, _, curvature, ratio, _ = problem.units
    descent, grid, layout = problem.first_descent(), problem.prior.grid, problem.layout
    # Wiener's filter for a spectrum that falls as 1/ω², under white aliasing of (1 − ratio)/ratio.
    smooth = splitting.solve(grid, descent, ratio / (1 - ratio) * (grid.gain**2 / 2))
    smooth = divide(smooth, layout.length(smooth))
    seen, weight = problem.A(smooth), problem.data.relative_weight
    energy = layout.dot(seen if weight is None else seen * weight, seen)
    return flat.addcmul(divide(curvature * layout.dot(smooth, descent), energy), smooth)

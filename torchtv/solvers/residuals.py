"""The stopping rule of ADMM and PDHG."""

import torch
from torch import Tensor

from torchtv.solvers.problem import Problem

_DRIFT_HORIZON = 75  # iterations
_WEIGHT = 0.1  # makes `tol` comparable to the relative change that the paper uses


def residual(
    problem: Problem, u: Tensor, moved: Tensor, gap: Tensor, beta: Tensor, iteration: int
) -> Tensor:
    """How far the optimality conditions are from holding, which the length of a step conceals.

    A large β shortens the steps of u and a small one those of λ. The residuals β‖Δu‖ and
    ‖Δλ‖/β undo that; `moved` is ‖Δu‖, and `gap` sums the second kind over all splittings. A run
    that creeps along a flat valley has small residuals all the same, so the distance that it would
    drift in half as many iterations again must be small too.
    """
    contrast, root, size = problem.start.contrast, problem.pixels**0.5, problem.length(u)
    rounding = 32 * torch.finfo(u.dtype).eps
    step, gap = (x.sub(size, alpha=rounding).relu_() for x in (moved, gap))
    residuals = torch.hypot(beta * step / problem.mean_weight, gap / contrast)
    # Between contrast and brightness: faint texture must settle, but need not be exact.
    scale = (contrast * (size / root).maximum(contrast)).sqrt()
    drift = min(iteration / 2, _DRIFT_HORIZON) * step / scale
    return residuals.maximum(drift) * (_WEIGHT / root)

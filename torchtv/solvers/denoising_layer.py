"""TV denoising as a layer: solved on the kernels, and differentiated at its minimiser.

The minimiser is u = clamp(f − Dᵀλ/μ), where λᵢ = weightᵢ · nᵢ on the edges, with nᵢ the direction
of Dᵢu, and Dᵢu = 0 elsewhere. A small change keeps the flat regions flat and turns the nᵢ. So the
derivative with respect to f maps g to p = g − Dᵀκ, where κ is normal to nᵢ on the edges, and

    (D Dᵀ + μ‖Dᵢu‖/weightᵢ) κ = Dg   for those components.

It is symmetric, and the derivatives with respect to μ and the weights follow from p.
"""

from typing import Any, Unpack

import torch
from torch import Tensor

from torchtv._final import final
from torchtv._tensors import divide, full_precision, is_concrete, is_tracked
from torchtv.driver.solver import RunOptions, Solver
from torchtv.problem.positive_systems import solve_positive
from torchtv.problem.problem import Problem

_SLACK = 10  # the edges of an inexact minimiser are far less exact than `tol`, so κ may be too
_REFUSAL = "denoise has no second derivatives; pass tol=0 and max_iter to differentiate its steps"


def denoised(solver: Solver, problem: Problem, **options: Unpack[RunOptions]) -> Tensor:
    """The image for a problem whose operator is `Identity`."""
    layout, weight = problem.layout, problem.tv.weight
    smooth = problem.model.fidelity == "l2" and not problem.exact and not problem.is_empty
    wanted = is_tracked(problem.f, problem.mu, weight) and is_concrete(problem.f)
    if not (smooth and wanted and solver.tol > 0):
        return solver.image_for(problem, **options)
    with torch.no_grad():
        state = solver.drive(problem, **options)[0].state
    radius = (1 if weight is None else weight) / problem.mu
    f = layout.pack(problem.given)
    return layout.unpack(_Minimiser.apply(f, radius, problem, solver, state.image, state.lam))


class _Minimiser(torch.autograd.Function):
    """u as a function of f and of the radius weight/μ."""

    @staticmethod
    def forward(
        ctx: Any,
        f: Tensor,
        radius: Tensor,
        problem: Problem,
        solver: Solver,
        u: Tensor,
        lam: Tensor,
    ) -> Tensor:
        ctx.problem, ctx.solver = problem, solver
        ctx.save_for_backward(f, radius, u, lam / problem.mu)
        return u.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        f, radius, u, lam = ctx.saved_tensors
        with torch.no_grad(), full_precision(gradient):
            parts = _gradients(ctx.problem, ctx.solver, gradient.contiguous(), radius, u, lam)
        return *(final(x, _REFUSAL, gradient, f, radius) for x in parts), None, None, None, None


def _gradients(
    problem: Problem, solver: Solver, g: Tensor, radius: Tensor, u: Tensor, lam: Tensor
) -> tuple[Tensor, Tensor]:
    tv, grid, step = problem.tv, problem.tv.grid, 1 / problem.tv.grid.squared_norm
    # One more dual step leaves the ball exactly on the edges, by step · ‖Dᵢu‖.
    ahead = grid.counted(lam.add(tv.D(u), alpha=step))
    length = grid.lengths(ahead)
    slope, direction = (length - radius).relu() / step, divide(ahead, length.maximum(radius))
    normal = direction * (slope > 0)
    # Scaled by the root of the diagonal, which is infinite where the weight is zero.
    softness = divide(radius.expand_as(slope), radius / (2 * step * len(grid.factors)) + slope)
    stiffness, scale = 1 - softness / (2 * step * len(grid.factors)), softness.sqrt()
    scale = grid.counted(scale.expand_as(lam))
    free = None
    if (bounds := problem.model.bounds) is not None:
        lower, upper = (torch.nan if bound is None else bound for bound in bounds)
        free = (u != lower) & (u != upper)

    def turning(field: Tensor) -> Tensor:
        return field.addcmul(normal, grid.pooled(normal * field), value=-1).mul_(scale)

    def inside(image: Tensor) -> Tensor:
        return image if free is None else image * free

    def matrix(x: Tensor) -> Tensor:  # every x that it meets is normal to the edges already
        return turning(tv.D(inside(tv.Dt(scale * x)))).addcmul_(stiffness, x)

    right = turning(tv.D(inside(g)))
    kappa = solve_positive(problem, matrix, right, _SLACK * solver.tol, solver.max_iter)[0]
    p = inside(g - tv.Dt(scale * kappa))
    return p, -(direction * tv.D(p)).sum(0).sum_to_size(radius.shape)

"""TV denoising as a layer: solved on the kernels, and differentiated at its minimiser.

The minimiser is u = clamp(f − Dᵀλ/μ), where λᵢ = weightᵢ · nᵢ on the edges, with nᵢ the direction
of Dᵢu, and Dᵢu = 0 elsewhere. A small change keeps the flat regions flat and turns the nᵢ. So the
derivative with respect to f maps g to p = g − Dᵀκ, where κ is normal to nᵢ on the edges, and

    (D Dᵀ + μ‖Dᵢu‖/weightᵢ) κ = Dg   for those components.

It is symmetric, and the derivatives with respect to μ and the weights follow from p.
"""

from typing import Unpack

import torch
from torch import Tensor

from torchtv.common.tensors import divide, is_concrete, is_tracked
from torchtv.driver.algorithm import Algorithm
from torchtv.driver.implicit_gradient import with_gradient
from torchtv.driver.running import RunOptions, image_of, run
from torchtv.problem.conjugate_gradients import System, conjugate_gradients
from torchtv.problem.problem import Problem

_SLACK = 10  # the edges of an inexact minimiser are far less exact than `tol`, so κ may be too
_REFUSAL = "denoise has no second derivatives; pass tol=0 and max_iter to differentiate its steps"


def denoised(
    solver: Algorithm, problem: Problem, mu: Tensor, **options: Unpack[RunOptions]
) -> Tensor:
    """The image for a problem whose operator is `Identity`."""
    layout, prior, data = problem.layout, problem.prior, problem.data
    known = prior.fused and data.is_plain and data.fidelity.quadratic and not problem.is_empty
    wanted = is_tracked(problem.f, mu, prior.weight) and is_concrete(problem.f)
    if not (known and wanted and solver.tol > 0):
        return image_of(solver, problem, mu, **options)
    with torch.no_grad():
        state = run(solver, problem, mu, **options)[0].state
    f = layout.pack(layout.unpack_measurements(problem.f))
    radius, lam = (1 if prior.weight is None else prior.weight) / mu, state.lam / mu.detach()

    def pull_back(g: Tensor) -> tuple[Tensor, Tensor]:
        return _gradients(problem, solver, g, radius, state.image, lam)

    return layout.unpack(with_gradient(state.image, (f, radius), pull_back, _REFUSAL))


def _gradients(
    problem: Problem, solver: Algorithm, g: Tensor, radius: Tensor, u: Tensor, lam: Tensor
) -> tuple[Tensor, Tensor]:
    """Those of f and of the radius weight/μ."""
    D, Dt, grid = problem.prior.L, problem.prior.Lt, problem.prior.grid
    step = 1 / grid.squared_norm
    # One more dual step leaves the ball exactly on the edges, by step · ‖Dᵢu‖.
    ahead = grid.counted(lam.add(D(u), alpha=step))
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

    # Every field that it meets is normal to the edges already.
    system = System(lambda x: inside(Dt(scale * x)), lambda y: turning(D(y)), stiffness)
    right = turning(D(inside(g)))
    found = conjugate_gradients(problem.layout, system, right, solver.max_iter, _SLACK * solver.tol)
    p = inside(g) - found.mapped
    return p, -(direction * D(p)).sum(0).sum_to_size(radius.shape)

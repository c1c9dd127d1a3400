"""The derivative of TV denoising, at its minimiser.

The minimiser is u = clamp(f − Dᵀλ/μ), where λᵢ = weightᵢ · nᵢ on the edges, with nᵢ the direction
of Dᵢu, and Dᵢu = 0 elsewhere. A small change keeps the flat regions flat and turns the nᵢ. So the
derivative with respect to f maps g to p = g − Dᵀκ, where κ is normal to nᵢ on the edges, and

    (D Dᵀ + μ‖Dᵢu‖/weightᵢ) κ = Dg   for those components.

It is symmetric, and the derivatives with respect to μ and the weights follow from p.
"""

from typing import Any

import torch
from torch import Tensor

from torchtv.common.conjugate_gradients import System, conjugate_gradients
from torchtv.common.tensors import divide
from torchtv.kernels.prox import Bounds


def denoising_gradients(
    prior: Any,
    g: Tensor,
    radius: Tensor,
    u: Tensor,
    lam: Tensor,
    bounds: Bounds,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor]:
    """Those of f and of the radius weight/μ, for the gradient g of the minimiser u."""
    D, Dt, grid = prior.L, prior.Lt, prior.grid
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
    if bounds is not None:
        lower, upper = (torch.nan if bound is None else bound for bound in bounds)
        free = (u != lower) & (u != upper)

    def turning(field: Tensor) -> Tensor:
        return field.addcmul(normal, grid.pooled(normal * field), value=-1).mul_(scale)

    def inside(image: Tensor) -> Tensor:
        return image if free is None else image * free

    # Every field that it meets is normal to the edges already.
    system = System(lambda x: inside(Dt(scale * x)), lambda y: turning(D(y)), stiffness)
    right = turning(D(inside(g)))
    found = conjugate_gradients(u.ndim - 1, system, right, max_iter, tol)
    p = inside(g) - found.mapped
    return p, -(direction * D(p)).sum(0).sum_to_size(radius.shape)

"""The data step for operators that have no exact one: z = v + Aᵀq, (AAᵀ + εI) q = f − Av."""

from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import divide
from torchtv.problem.problem import Problem

#: With a warm start the errors vanish as the outer iteration settles. With fewer steps than this,
#: an ill-conditioned operator such as a Radon transform keeps it from settling.
STEPS = 8
_FULL_STEPS = 200


def approximate_data_step(
    problem: Problem, v: Tensor, f: Tensor, damping: Tensor, q: Tensor, Atq: Tensor
) -> tuple[Tensor, Tensor]:
    """Improve the guess q, and return it with its back-projection."""
    if problem.at_fixed_point:
        q = q.detach()
        q = q + _Inverse.apply(f - problem.A(v + problem.At(q)) - damping * q, damping, problem)
        return q, problem.At(q)
    residual = f - problem.A(v + Atq) - damping * q
    correction, back_projected = conjugate_gradients(problem, residual, damping)
    return q + correction, Atq + back_projected


def conjugate_gradients(
    problem: Problem,
    residual: Tensor,
    damping: Tensor,
    steps: int = STEPS,
    tol: float = 0.0,
    preconditioned: bool = False,
) -> tuple[Tensor, Tensor]:
    """Solve (AAᵀ + εI) q = residual from zero, perhaps with the operator's B; return q and Aᵀq."""

    def steered(r: Tensor) -> Tensor:
        if not (preconditioned and problem.preconditioner.ndim):
            return r
        return problem.precondition(r, damping) * (problem.gain.square() + damping)

    unit = problem.length(residual).detach()  # normalised, so that no square leaves float32
    residual = divide(residual, unit)
    direction = steered(residual)
    size = problem.dot(residual, direction)
    floor = max(tol, 10 * torch.finfo(size.dtype).eps) ** 2 * size.detach()
    q, Atq = torch.zeros_like(residual), problem.layout.pack(problem.example)
    for done in range(1, steps + 1):
        back_projected = problem.At(direction)
        curvature = problem.dot(back_projected, back_projected)
        curvature = curvature + damping * problem.dot(direction, direction)
        length = divide(size, curvature * (size > floor))  # dividing rounding by rounding is unsafe
        q, Atq = q + length * direction, Atq + length * back_projected
        if done == steps or (tol and (size <= floor).all()):
            break
        residual = residual - length * (problem.A(back_projected) + damping * direction)
        wanted = steered(residual)
        before, size = size, problem.dot(residual, wanted)
        direction = wanted + divide(size, before * (before > floor)) * direction
    return q * unit, Atq * unit


class _Inverse(torch.autograd.Function):
    """(AAᵀ + εI)⁻¹ as a constant symmetric map, whose derivative is itself."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, damping: Tensor, problem: Problem) -> Tensor:
        ctx.arguments = (damping.detach(), problem)
        return conjugate_gradients(problem, residual, damping, _FULL_STEPS, tol=1e-5)[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Inverse.apply(gradient, *ctx.arguments), None, None

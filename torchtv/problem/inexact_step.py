"""The data step for operators that have no exact one: z = v + Aᵀq, (AAᵀ + εI) q = f − Av."""

from torch import Tensor

from torchtv.common.autograd import apply_linear
from torchtv.problem.conjugate_gradients import Result, System, conjugate_gradients
from torchtv.problem.problem import Problem

#: With a warm start the errors vanish as the outer iteration settles. With fewer steps than this,
#: an ill-conditioned operator such as a Radon transform keeps it from settling.
STEPS = 8
_FULL_STEPS, _FULL_TOL = 200, 1e-5  # about what float32 can reach


def approximate_data_step(
    problem: Problem, v: Tensor, f: Tensor, damping: Tensor, q: Tensor, Atq: Tensor
) -> tuple[Tensor, Tensor]:
    """Improve the guess q, and return it with its back-projection."""
    A = problem.A
    if not problem.at_fixed_point:
        found = solve_rows(problem, f - A(v + Atq) - damping * q, damping)
        return q + found.x, Atq + found.mapped

    def inverse(residual: Tensor) -> Tensor:
        return solve_rows(problem, residual, damping.detach(), _FULL_STEPS, _FULL_TOL).x

    q = q.detach()
    q = q + apply_linear(inverse, inverse, f - A(v + A.H(q)) - damping * q)
    return q, A.H(q)


def solve_rows(
    problem: Problem,
    residual: Tensor,
    damping: Tensor,
    steps: int = STEPS,
    tol: float = 0.0,
    preconditioned: bool = False,
) -> Result:
    """Solve (AAᵀ + εI) q = residual from zero, perhaps with the operator's B; give q and Aᵀq."""
    A = problem.A
    system = System(A.H, A, damping)
    if preconditioned and A.preconditioner.ndim:
        response, scale = A.inverse_response(damping), A.gain.square() + damping
        system = System(A.H, A, damping, lambda r: A.precondition(r, response) * scale)
    return conjugate_gradients(problem.layout, system, residual, steps, tol)

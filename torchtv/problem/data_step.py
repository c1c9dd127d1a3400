"""Three ways towards argmin ‖Az − f‖² + damping · ‖z − v‖², for an A without an exact step.

`DataTerm.fit` takes the exact step where there is one, and otherwise one of these.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.common.autograd import apply_linear
from torchtv.common.conjugate_gradients import System, conjugate_gradients, solved, usual_tol
from torchtv.kernels.pointwise import dual_ascent, dual_step
from torchtv.problem.packed_operator import PackedOperator

#: With a warm start the errors vanish as the outer iteration settles. With fewer steps than this,
#: an ill-conditioned operator such as a Radon transform keeps it from settling.
STEPS = 8
_FULL_STEPS, _FULL_TOL = 200, 1e-5  # about what float32 can reach


class Fit(NamedTuple):
    image: Tensor
    #: The unknown of the equation in the rows, and Aᵀq, for the next step to go on from.
    q: Tensor | None = None
    Atq: Tensor | None = None
    #: The share of a preconditioned step that is taken, below 1 if B has proved too small.
    share: Tensor | None = None


def to_tolerance(data: Any, v: Tensor, damping: Tensor, tol: float | None, max_iter: int) -> Fit:
    """By conjugate gradients. The backward pass is one more solve."""
    tol = usual_tol(v) if tol is None else tol
    if torch.compiler.is_compiling() and tol:  # a trace could not stop early
        return torch.compiler.disable(to_tolerance)(data, v, damping, tol, max_iter)
    A, weighted = data.A, data.fidelity.weighted
    system = System(A.gram if data.is_plain else lambda x: A.H(weighted(A(x))), None, damping)

    def residual(u: Tensor) -> Tensor:
        return A.H(weighted(data.f - A(u))) + damping * (v - u)

    return Fit(solved(A.layout.ndim, system, residual, v, max_iter, tol, "data_consistency"))


def in_rows(
    data: Any,
    v: Tensor,
    damping: Tensor,
    steps: int = STEPS,
    preconditioned: bool = False,
    guess: tuple[Tensor, Tensor] | None = None,
    at_fixed_point: bool = False,
) -> Fit:
    """z = v + Aᵀq, by conjugate gradients on (AAᵀ + εI) q = f − Av, from a guess of both."""
    A, f = data.A, data.f
    if guess is None:
        q, Atq = solve_rows(A, f - A(v), damping, steps, 0.0, preconditioned)
    elif not at_fixed_point:
        q, Atq = guess
        more = solve_rows(A, f - A(v + Atq) - damping * q, damping, steps, 0.0, preconditioned)
        q, Atq = q + more[0], Atq + more[1]
    else:  # differentiated as the exact step

        def inverse(residual: Tensor) -> Tensor:
            return solve_rows(A, residual, damping.detach(), _FULL_STEPS, _FULL_TOL)[0]

        q = guess[0].detach()
        q = q + apply_linear(inverse, inverse, f - A(v + A.H(q)) - damping * q)
        Atq = A.H(q)
    return Fit(v + Atq, q, Atq)


def solve_rows(
    A: PackedOperator,
    residual: Tensor,
    damping: Tensor,
    steps: int = STEPS,
    tol: float = 0.0,
    preconditioned: bool = False,
) -> tuple[Tensor, Tensor]:
    """Solve (AAᵀ + εI) q = residual from zero, perhaps with the operator's B; give q and Aᵀq."""
    system = System(A.H, A, damping)
    if preconditioned and A.preconditioner.ndim:
        response, scale = A.inverse_response(damping), A.gain.square() + damping
        system = System(A.H, A, damping, lambda r: A.precondition(r, response) * scale)
    found = conjugate_gradients(A.layout.ndim, system, residual, steps, tol)
    return found.x, found.mapped


def by_dual_ascent(
    data: Any,
    v: Tensor,
    damping: Tensor,
    last: Any,
    tau: Tensor,
    over_mu: Tensor,
    response: Tensor,
    rho: float,
) -> Fit:
    """z = v − τAᵀ(q + δ), where δ = (τB + I/μ)⁻¹ (A(v − τAᵀq) − f − q/μ); q moves on by ρδ.

    `damping` is 1/(τμ), and `response` gives (B + damping)⁻¹.
    """
    A, ahead = data.A, v.addcmul(tau, last.Atq, value=-1)
    if last.q is None:  # for B = cI, Aᵀδ follows from Aᵀq alone
        z, Atq = dual_step(ahead, data.gradient(ahead), last.Atq, tau, over_mu, response, rho)
        return Fit(z, None, Atq)
    residual = (A(ahead) - data.f).addcmul(over_mu, last.q, value=-1)
    delta = A.precondition(residual, response)  # τδ
    numbers = damping, tau, last.share, rho
    return Fit(*dual_ascent(ahead, A.H(delta), last.Atq, last.q, delta, residual, *numbers))

"""The preconditioned primal-dual iteration behind `reconstruct`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.driver.algorithm import Algorithm, Step
from torchtv.driver.optimality import Optimality, Residuals
from torchtv.driver.policies import Settings, StepSizes, StoppingRule
from torchtv.kernels.pointwise import dual_step, relax
from torchtv.problem.inexact_step import solve_rows
from torchtv.problem.problem import Problem
from torchtv.problem.starts import smooth_estimate
from torchtv.solvers.balancing import BalancedStep, unresolved_curvature

# Fitted like the constants of `BalancedStep`. The shipped TVNet starts from these iterates.
_RHO = 1.75  # any value below 2 converges
#: Prox steps per iteration, at first and at most. They are even, since one flips a checkerboard.
_PROX_STEPS = (4, 64)
_DENOISING_STEPS = 16  # at first; there the total counts, and fewer iterations cost less
_CONDITION_POWER = 0.6  # ½ in the norm of the proof; coils need a little more
_LARGEST_CONDITION = 200.0  # under Au = f it is infinite, and a step of zero would give NaN


class PrimalDualState(NamedTuple):
    image: Tensor  # ũ
    v: Tensor  # u − τη; before the data step, its reflection in ũ
    lam: Tensor  # λ, of the prox steps
    tau: Tensor  # the τ in v
    step: Tensor | None  # z − ũ, which vanishes at the minimiser
    # An exact data step needs none of these, and B = cI only the first.
    eta: Tensor | None = None  # Aᵀq
    q: Tensor | None = None
    backtrack: Tensor | None = None  # the share of δ that is taken, below 1 if B proved too small


class PrimalDual(Algorithm):
    """With a B ⪰ AAᵀ from the operator, and one A and one Aᵀ per iteration:

        ũ = prox of τ · (prior + bounds) at v = u − τAᵀq
        δ = (τB + I/μ)⁻¹ (A(2ũ − u) − f − q/μ)
        u ← u + ρ(ũ − u),  q ← q + ρδ

    It is written in v, which changes by ρ(z − ũ), where z = 2ũ − v − τAᵀ(q + δ). For B = AAᵀ, z is
    the exact data step from 2ũ − v, and this is Douglas-Rachford. With an exact prox it converges
    for every τ > 0 and ρ < 2. The prox takes warm-started steps, more of them as the run goes on.
    """

    def __init__(self, *, tol: float, max_iter: int) -> None:
        super().__init__()
        self.tol, self.max_iter = float(tol), int(max_iter)

    @staticmethod
    def suits(problem: Problem) -> bool:
        """B describes least squares; any other data term needs an exact step."""
        has_step = problem.data.is_plain or problem.data.exact_step is not None
        return has_step and not problem.model.regularizer.has_unknowns

    def stopping(self, problem: Problem) -> StoppingRule:
        return Optimality(problem, _residuals, first=8, every=2, looks_back=False)

    @property
    def step_sizes(self) -> StepSizes:
        return BalancedStep(differentiable=self.tol == 0)

    def coefficients(self, problem: Problem, settings: Settings) -> Settings:
        tau, mu, data = settings["tau"], settings["mu"], problem.data
        damping = data.damping(tau.reciprocal(), mu)
        if data.exact_step is not None:
            return {"tau": tau, "damping": damping}
        response = problem.A.inverse_response(damping)
        return {"tau": tau, "damping": damping, "response": response, "over_mu": tau * damping}

    def prepare(self, problem: Problem) -> None:
        super().prepare(problem)
        A = problem.A
        if problem.data.exact_step is None and not A.preconditioner.ndim and A.has_fast_gram:
            _ = problem.data.back_projection

    def init(self, problem: Problem) -> PrimalDualState:
        u, tau = smooth_estimate(problem), BalancedStep.first_tau(problem)
        state = PrimalDualState(u, u, problem.prior.zero_field(u), tau, problem.layout.zeros())
        if problem.data.exact_step is not None:
            return state
        if not problem.A.preconditioner.ndim:
            return PrimalDualState(*state[:5], torch.zeros_like(u))
        return PrimalDualState(
            *state[:5], torch.zeros_like(u), torch.zeros_like(problem.f), torch.ones_like(tau)
        )

    def step(self, problem: Problem, state: PrimalDualState, **numbers: Tensor) -> PrimalDualState:
        return _whole_step(problem, state, **numbers)

    def stages(self, problem: Problem, iteration: int, compiled: bool) -> Sequence[Step]:
        first, most = _PROX_STEPS
        steps = _DENOISING_STEPS if problem.A.operator.direct else first
        steps = min(steps + iteration // 8 * 2, most)
        if compiled:  # two graphs serve every count
            return (*[_two_more_steps] * ((steps - first) // 2), _whole_step)
        return _forget, partial(_prox, steps), _reflect, _fit_data

    def can_follow(self, problem: Problem, state: Any) -> bool:
        return True

    def refreshed(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        if state.q is not None:
            return state._replace(eta=problem.A.H(state.q), backtrack=torch.ones_like(state.tau))
        if state.eta is None:
            return state
        no_damping = torch.zeros_like(state.tau)  # η must lie in the range of this Aᵀ
        return state._replace(eta=solve_rows(problem, problem.A(state.eta), no_damping).mapped)


def reflection(u: Tensor, v: Tensor, scale: Tensor, old_scale: Tensor) -> Tensor:
    """2u − v, where u − v stands for a multiplier and is rescaled if its scale has changed."""
    if not torch.compiler.is_compiling() and scale is old_scale:
        return u.lerp(v, -1.0)
    return u.lerp(v, -scale / old_scale)


def _whole_step(problem: Problem, state: PrimalDualState, **numbers: Tensor) -> PrimalDualState:
    state = _reflect(problem, _prox(_PROX_STEPS[0], problem, state), **numbers)
    return _fit_data(problem, state, **numbers)


def _forget(problem: Problem, state: PrimalDualState, **_: Tensor) -> PrimalDualState:
    """Free the two images that only a review reads."""
    return PrimalDualState(state.v, *state[1:4], None, *state[5:])


def _prox(steps: int, problem: Problem, state: PrimalDualState, **_: Tensor) -> PrimalDualState:
    u, lam = problem.prior.prox(state.v, state.lam, state.tau, steps, problem.model.bounds)
    return PrimalDualState(u, state.v, lam, *state[3:])


def _two_more_steps(problem: Problem, state: PrimalDualState, **_: Tensor) -> PrimalDualState:
    return _prox(2, problem, state)


def _reflect(problem: Problem, state: PrimalDualState, tau: Tensor, **_: Tensor) -> PrimalDualState:
    reflected = reflection(state.image, state.v, tau, state.tau)
    return PrimalDualState(state.image, reflected, state.lam, tau, *state[4:])


def _fit_data(
    problem: Problem,
    state: PrimalDualState,
    damping: Tensor,
    response: Any = None,
    over_mu: Any = None,
    **_: Tensor,
) -> PrimalDualState:
    """`damping` is 1/(τμ), and `response` gives (B + damping)⁻¹. So `delta` is τδ."""
    u, reflected, lam, tau, __, eta, q, backtrack = state
    A, data = problem.A, problem.data
    if data.exact_step is not None:
        z = data.exact_step(reflected, damping)
    else:
        assert eta is not None
        ahead = reflected.addcmul(tau, eta, value=-1)  # 2ũ − u
        if q is None or backtrack is None:  # Aᵀδ follows from η alone
            z, eta = dual_step(ahead, data.gradient(ahead), eta, tau, over_mu, response, _RHO)
        else:
            residual = (A(ahead) - problem.f).addcmul(over_mu, q, value=-1)
            delta = A.precondition(residual, response)
            move = A.H(delta)
            backtrack = backtrack.minimum(_longest_step(problem, residual, delta, move, damping))
            z, rate = ahead.addcmul(backtrack, move, value=-1), backtrack / tau
            q, eta = q.addcmul(rate, delta, value=_RHO), eta.addcmul(rate, move, value=_RHO)
    v, step = relax(u, reflected, z, _RHO)
    return PrimalDualState(u, v, lam, tau, step, eta, q, backtrack)


def _longest_step(
    problem: Problem, residual: Tensor, delta: Tensor, move: Tensor, damping: Tensor
) -> Tensor:
    """⟨δ, (B + ε)δ⟩/⟨δ, (AAᵀ + ε)δ⟩. The proof needs it to be at least 1 along the steps taken."""
    layout, tiny = problem.layout, torch.finfo(damping.dtype).tiny ** 0.5  # so that 0/0 is 1
    curvature = layout.length(move).square().addcmul(damping, layout.length(delta).square())
    return (layout.dot(delta, residual) + tiny) / (curvature + tiny)


def _residuals(problem: Problem, _: None, state: PrimalDualState, settings: Settings) -> Residuals:
    assert state.step is not None
    condition: Any = 1.0
    if state.eta is not None:  # what A barely sees settles more slowly the larger τμ‖A‖² is
        damping = problem.data.damping(state.tau.reciprocal(), settings["mu"])
        condition = (1 + unresolved_curvature(problem) / damping) ** _CONDITION_POWER
        condition = condition.clamp_max(_LARGEST_CONDITION)
    return Residuals(state.image, state.lam, state.step, condition)

"""The preconditioned primal-dual iteration behind `reconstruct`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv._tensors import divide
from torchtv.driver.algorithm import Step
from torchtv.driver.policies import Settings, StepSizes, StoppingRule
from torchtv.driver.solver import Solver
from torchtv.driver.stopping import Optimality, Residuals
from torchtv.kernels.relaxation import relax
from torchtv.problem.conjugate_gradients import conjugate_gradients
from torchtv.problem.problem import Problem
from torchtv.problem.units import smooth_estimate, unresolved_curvature
from torchtv.solvers.step_sizes import BalancedStep

_RHO = 1.75  # any value below 2 converges
#: TV steps per iteration, at first and at most. Counts are even, since a step flips a checkerboard.
_TV_STEPS = (4, 64)
_DENOISING_STEPS = 16  # at first; there the total counts, and fewer iterations cost less
_LAG_POWER = 0.6  # ½ in the norm of the proof; coils need a little more
_LARGEST_LAG = 200.0  # it has no bound under Au = f


class PrimalDualState(NamedTuple):
    image: Tensor  # ũ
    v: Tensor  # u − τη; before the data step, its reflection in ũ
    lam: Tensor  # λ, of the TV steps
    tau: Tensor  # the τ in v
    step: Tensor | None  # z − ũ, which vanishes at the minimiser
    # An exact data step needs none of these, and B = cI only the first.
    eta: Tensor | None = None  # Aᵀq
    q: Tensor | None = None
    trust: Tensor | None = None  # the share of δ that is taken, below 1 if B proved too small


class PrimalDual(Solver):
    """With a B ⪰ AAᵀ from the operator, and one A and one Aᵀ per iteration:

        ũ = prox of τ · (TV + bounds) at v = u − τAᵀq
        δ = (τB + I/μ)⁻¹ (A(2ũ − u) − f − q/μ)
        u ← u + ρ(ũ − u),  q ← q + ρδ

    It is written in v, which changes by ρ(z − ũ), where z = 2ũ − v − τAᵀ(q + δ). For B = AAᵀ, z is
    the exact data step from 2ũ − v, and this is Douglas-Rachford. With an exact prox it converges
    for every τ > 0 and ρ < 2. The prox takes warm-started steps, more of them as the run goes on.
    """

    handles_constraints = True  # but for the ℓ1 data term, which `reconstruct` gives to ADMM

    @property
    def stopping(self) -> StoppingRule:
        return Optimality(_residuals, first=8, every=2, looks_back=False)

    @property
    def step_sizes(self) -> StepSizes:
        return BalancedStep(differentiable=self.tol == 0)

    def prepare(self, problem: Problem) -> None:
        if problem.data_step is None and not problem.preconditioner.ndim and problem.has_fast_gram:
            _ = problem.back_projection

    def init(self, problem: Problem) -> PrimalDualState:
        u, tau = smooth_estimate(problem), BalancedStep.first_tau(problem)
        state = PrimalDualState(
            u, u, u.new_zeros(len(problem.tv.shape), *u.shape), tau, u.new_zeros(()).expand_as(u)
        )
        if problem.data_step is not None:
            return state
        if not problem.preconditioner.ndim:
            return state._replace(eta=torch.zeros_like(u))
        return PrimalDualState(
            *state[:5], torch.zeros_like(u), torch.zeros_like(problem.f), torch.ones_like(tau)
        )

    @staticmethod
    def step(problem: Problem, state: PrimalDualState, **settings: Tensor) -> PrimalDualState:
        state = _reflect(problem, _smooth(_TV_STEPS[0], problem, state), **settings)
        return _fit_data(problem, state, **settings)

    def stages(self, problem: Problem, iteration: int, compiled: bool) -> Sequence[Step]:
        first, most = _TV_STEPS
        steps = min(
            (_DENOISING_STEPS if problem.operator.direct else first) + iteration // 8 * 2, most
        )
        if compiled:  # two graphs serve every count
            return (*[_two_more_steps] * ((steps - first) // 2), self.step)
        return _forget, partial(_smooth, steps), _reflect, _fit_data

    def can_follow(self, problem: Problem, state: Any) -> bool:
        return True

    def refreshed(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        if state.q is not None:
            return state._replace(eta=problem.At(state.q), trust=torch.ones_like(state.tau))
        if state.eta is None:
            return state
        no_damping = torch.zeros_like(state.tau)  # η must lie in the range of this Aᵀ
        return state._replace(eta=conjugate_gradients(problem, problem.A(state.eta), no_damping)[1])


def _forget(problem: Problem, state: PrimalDualState, **_: Tensor) -> PrimalDualState:
    """Free the two images that only a review reads."""
    return PrimalDualState(state.v, *state[1:4], None, *state[5:])


def _smooth(steps: int, problem: Problem, state: PrimalDualState, **_: Tensor) -> PrimalDualState:
    u, lam = problem.tv.prox(state.v, state.lam, state.tau, steps, problem.model.bounds)
    return PrimalDualState(u, state.v, lam, *state[3:])


def _two_more_steps(problem: Problem, state: PrimalDualState, **_: Tensor) -> PrimalDualState:
    return _smooth(2, problem, state)


def _reflect(problem: Problem, state: PrimalDualState, tau: Tensor, **_: Tensor) -> PrimalDualState:
    """2ũ − v, rescaled if τ has changed."""
    unchanged = not torch.compiler.is_compiling() and tau is state.tau
    weight: Any = -1.0 if unchanged else -tau / state.tau
    return PrimalDualState(
        state.image, state.image.lerp(state.v, weight), state.lam, tau, *state[4:]
    )


def _fit_data(
    problem: Problem, state: PrimalDualState, damping: Tensor, **_: Tensor
) -> PrimalDualState:
    u, reflected, lam, tau, __, eta, q, trust = state
    if problem.data_step is not None:
        z = problem.data_step(reflected, damping)
    else:
        assert eta is not None
        ahead, B = reflected.addcmul(tau, eta, value=-1), problem.preconditioner  # 2ũ − u
        if q is None or trust is None:  # Aᵀδ follows from η alone
            residual = problem.data_gradient(ahead).addcmul(tau * damping, eta, value=-1)
            pull = (
                divide(torch.ones_like(tau), tau * (problem.scalar(B.values) + damping)) * residual
            )
        else:
            residual = (problem.A(ahead) - problem.f).addcmul(tau * damping, q, value=-1)
            delta = problem.precondition(residual, damping) / tau
            pull = problem.At(delta)
            trust = trust.minimum(_longest_step(problem, residual, delta, pull, tau, damping))
            pull, q = trust * pull, q.addcmul(trust, delta, value=_RHO)
        z, eta = ahead.addcmul(tau, pull, value=-1), eta.add(pull, alpha=_RHO)
    v, step = relax(u, reflected, z, _RHO)
    return PrimalDualState(u, v, lam, tau, step, eta, q, trust)


def _longest_step(
    problem: Problem, residual: Tensor, delta: Tensor, pull: Tensor, tau: Tensor, damping: Tensor
) -> Tensor:
    """⟨δ, (B + ε)δ⟩/⟨δ, (AAᵀ + ε)δ⟩. The proof needs it to be at least 1 along the steps taken."""
    curvature = tau * problem.length(pull).square().addcmul(damping, problem.length(delta).square())
    seen = curvature > torch.finfo(tau.dtype).tiny ** 0.5
    return torch.where(seen, problem.dot(delta, residual) / torch.where(seen, curvature, 1), 1)


def _residuals(problem: Problem, _: None, state: PrimalDualState, settings: Settings) -> Residuals:
    assert state.step is not None
    lag = None
    if state.eta is not None:  # what A barely sees settles more slowly the larger τμ‖A‖² is
        lag = ((1 + unresolved_curvature(problem) / settings["damping"]) ** _LAG_POWER).clamp_max(
            _LARGEST_LAG
        )
    return Residuals(state.image, state.lam, state.step, state.tau, lag)

"""The preconditioned primal-dual iteration behind `reconstruct`."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.common.shortcuts import stands_in_for
from torchtv.driver.algorithm import Algorithm, Run, Settings, Stages, every
from torchtv.driver.balancing import (
    balanced_tau,
    first_tau,
    unresolved_curvature,
)
from torchtv.driver.stopping import optimality
from torchtv.kernels.pointwise import relax
from torchtv.problem.data_step import by_dual_ascent, in_rows, solve_rows
from torchtv.problem.problem import Problem, smooth_estimate

# Fitted like the constants of `balanced_tau`. The shipped TVNet starts from these iterates.
_RHO = 1.75  # any value below 2 converges
#: Steps of the prox in an iteration, at first and at most. They are even, since one flips a
#: checkerboard.
FEWEST_STEPS, _MOST_STEPS = 4, 64
_DENOISING_STEPS = 16  # at first; there the total counts, and fewer iterations cost less
_FIRST_DAMPING = 0.04  # times A's squared gain: about that of the first iteration on radial MRI
_CONDITION_POWER = 0.6  # ½ in the norm of the proof; coils need a little more
_LARGEST_CONDITION = 200.0  # under Au = f it is infinite, and a step of zero would give NaN


class PrimalDualState(NamedTuple):
    image: Tensor  # ũ
    v: Tensor  # u − τAᵀq
    lam: Tensor  # λ, of the prox's steps
    tau: Tensor  # the τ in v
    step: Tensor | None  # z − ũ, which vanishes at the minimiser
    # An exact data step needs none of these, and B = cI only the first.
    Atq: Tensor | None = None
    q: Tensor | None = None
    share: Tensor | None = None


class PrimalDual(Algorithm):
    """With a B ⪰ AAᵀ from the operator, and one A and one Aᵀ per iteration:

        ũ = prox of τ · (prior + bounds) at v = u − τAᵀq
        δ = (τB + I/μ)⁻¹ (A(2ũ − u) − f − q/μ)
        u ← u + ρ(ũ − u),  q ← q + ρδ

    It is written in v, which changes by ρ(z − ũ), where z = 2ũ − v − τAᵀ(q + δ). For B = AAᵀ, z is
    the exact data step from 2ũ − v, and this is Douglas-Rachford. With an exact prox it converges
    for every τ > 0 and ρ < 2. The prox takes warm-started steps, more of them as the run goes on.
    """

    self_contained = True
    reviews, looks_back = every(2, first=8), False

    @staticmethod
    def suits(problem: Problem) -> bool:
        """B describes least squares; any other data term needs an exact step."""
        has_step = problem.data.is_plain or problem.data.exact_step is not None
        return has_step and not problem.prior.has_unknowns

    def init(self, problem: Problem) -> PrimalDualState:
        """Uneven density blurs the back-projection, and over-relaxation would ring on it."""
        u, tau = smooth_estimate(problem), first_tau(problem)
        if problem.x0 is None and self._is_uneven(problem):
            u = in_rows(problem.data, u, _FIRST_DAMPING * problem.A.gain.square(), 1, True).image
        first = u, u, problem.prior.zero_field(u), tau, problem.layout.zeros()
        if problem.data.exact_step is not None:
            return PrimalDualState(*first)
        if not problem.A.preconditioner.ndim:
            return PrimalDualState(*first, Atq=torch.zeros_like(u))
        q, share = torch.zeros_like(problem.f), torch.ones_like(tau)
        return PrimalDualState(*first, Atq=torch.zeros_like(u), q=q, share=share)

    def _is_uneven(self, problem: Problem) -> bool:
        """Whether B is a diagonal that stands in for AAᵀ, as a NUFFT's sampling density does."""
        if problem.data.exact_step is not None:
            return False
        return bool(problem.A.preconditioner.ndim) and problem.A.preconditioner.basis == "entries"

    def step(
        self, problem: Problem, state: PrimalDualState, mu: Tensor, tau: Tensor, steps: int
    ) -> PrimalDualState:
        u, lam = problem.prior.denoise(state.v, state.lam, state.tau, steps, problem.bounds)
        v = u - (u - state.v) * (tau / state.tau)  # for the new τ
        damping, over_mu, response = _numbers(problem, mu, tau).values()
        ascent = by_dual_ascent, state, tau, over_mu, response, _RHO
        z, q, Atq, share = problem.data.fit(2 * u - v, damping, *ascent)
        return PrimalDualState(u, v + _RHO * (z - u), lam, tau, z - u, Atq, q, share)

    def change(self, problem: Problem, state: Any, run: Run) -> Tensor:
        condition: Any = 1.0
        if state.Atq is not None:  # what A barely sees settles more slowly the larger τμ‖A‖² is
            damping = problem.data.damping(state.tau.reciprocal(), run.settings["mu"])
            condition = (1 + unresolved_curvature(problem) / damping) ** _CONDITION_POWER
            condition = condition.clamp_max(_LARGEST_CONDITION)
        return optimality(
            problem,
            run.settings["mu"],
            run.iteration,
            state.image,
            state.lam,
            state.step,
            condition,
        )

    def adapt(self, problem: Problem, state: PrimalDualState, run: Run) -> Settings:
        first = _DENOISING_STEPS if problem.A.operator.traits.direct else FEWEST_STEPS
        steps = min(first + (run.iteration + 1) // 8 * 2, _MOST_STEPS)
        tau = balanced_tau(problem, state, run, self.tol == 0, self._is_uneven(problem))
        same = tau is run.adapted.get("tau") and steps == run.adapted["steps"]
        return run.adapted if same else {"tau": tau, "steps": steps}

    def resume(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        if state.q is not None:
            return state._replace(Atq=problem.A.H(state.q), share=torch.ones_like(state.tau))
        if state.Atq is None:
            return state
        no_damping = torch.zeros_like(state.tau)  # Aᵀq must lie in the range of this Aᵀ
        return state._replace(Atq=solve_rows(problem.A, problem.A(state.Atq), no_damping)[1])

    @stands_in_for(step)
    def fused_step(self, problem: Problem, mu: Tensor, tau: Tensor, steps: int) -> Stages:
        numbers = problem.notes.get("numbers", {})
        if numbers.get("tau") is not tau:
            numbers = problem.notes["numbers"] = {"tau": tau, **_numbers(problem, mu, tau)}
        if problem.mode.is_compiled:  # two graphs serve every count
            return Stages([_two_steps] * (steps // 2 - 1) + [_last_steps], numbers)
        return Stages((_forget, partial(_denoise, steps), _reflect, _fit_data), numbers)


class RoughTV(PrimalDual):
    """A few steps for a trial, an estimate or a network's start.

    The noise estimate's constants and the networks' weights were fitted to steps that treat all
    densities alike.
    """

    self_contained = True

    def __init__(self, steps: int) -> None:
        super().__init__(tol=0.0, max_iter=steps)

    def _is_uneven(self, problem: Problem) -> bool:
        return False


def _numbers(problem: Problem, mu: Tensor, tau: Tensor) -> Settings:
    damping = problem.data.damping(tau.reciprocal(), mu)
    if problem.data.exact_step is not None:
        return {"damping": damping, "over_mu": None, "response": None}
    response = problem.A.inverse_response(damping)
    return {"damping": damping, "over_mu": tau * damping, "response": response}


def reflection(u: Tensor, v: Tensor, scale: Tensor, old_scale: Tensor) -> Tensor:
    """2u − v, where u − v stands for a multiplier and is rescaled if its scale has changed."""
    if not torch.compiler.is_compiling() and scale is old_scale:
        return u.lerp(v, -1.0)
    return u.lerp(v, -scale / old_scale)


def _forget(problem: Problem, state: PrimalDualState, **_: Any) -> PrimalDualState:
    """Free the two images that only a review reads."""
    return state._replace(image=state.v, step=None)


def _denoise(steps: int, problem: Problem, state: PrimalDualState, **_: Any) -> PrimalDualState:
    u, lam = problem.prior.denoise(state.v, state.lam, state.tau, steps, problem.bounds)
    return PrimalDualState(u, state.v, lam, state.tau, None, state.Atq, state.q, state.share)


def _reflect(problem: Problem, state: PrimalDualState, tau: Tensor, **_: Any) -> PrimalDualState:
    """For the next stage, `v` holds 2ũ − v."""
    v = reflection(state.image, state.v, tau, state.tau)
    return PrimalDualState(state.image, v, state.lam, tau, None, state.Atq, state.q, state.share)


def _fit_data(
    problem: Problem, state: Any, tau: Tensor, damping: Tensor, over_mu: Any, response: Any
) -> PrimalDualState:
    ascent = by_dual_ascent, state, tau, over_mu, response, _RHO
    z, q, Atq, share = problem.data.fit(state.v, damping, *ascent)
    v, step = relax(state.image, state.v, z, _RHO)
    return PrimalDualState(state.image, v, state.lam, tau, step, Atq, q, share)


def _two_steps(problem: Problem, state: PrimalDualState, **_: Any) -> PrimalDualState:
    return _denoise(2, problem, state)


def _last_steps(problem: Problem, state: PrimalDualState, **numbers: Any) -> PrimalDualState:
    return _fit_data(problem, _reflect(problem, _denoise(2, problem, state), **numbers), **numbers)

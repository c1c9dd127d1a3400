"""ADMM with an exact data step: the solver for every model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.common.shortcuts import stands_in_for
from torchtv.common.tensors import Number, times
from torchtv.driver.algorithm import Run, Settings, Stages, every
from torchtv.driver.balancing import balanced_beta, first_beta
from torchtv.driver.primal_dual import reflection
from torchtv.driver.stopping import GAP_WEIGHT, optimality
from torchtv.fidelities.squares import Squares
from torchtv.kernels.pointwise import relax
from torchtv.problem.data_step import STEPS, Fit, in_rows
from torchtv.problem.data_term import DataTerm
from torchtv.problem.model import Bounds, FidelityName
from torchtv.problem.problem import Problem, first_estimate
from torchtv.regularizers.base import Regularizer
from torchtv.solvers.base import Solver

_RHO = 1.5  # fitted on BSD400 crops; trained networks start from it
#: Over-relaxation (Eckstein, 1994). It amplifies an inexact data step's error, so that gets less.
_RELAXATION = {"exact": 1.8, "inexact": 1.5}


class Iterates(NamedTuple):
    """A splitting's multiplier is its penalty times the distance from its target.

    Those that the model does not need are None.
    """

    image: Tensor
    x: Tensor  # u, with any further unknowns of the prior
    target: Tensor  # for w = Dx, with λ = β(Dx − target)
    beta: Tensor
    z_target: Tensor | None  # for z = u, where z fits the data, with η = penalty · (u − z_target)
    y_target: Tensor | None  # for y = u, where y keeps the bounds
    penalty: Tensor
    r: Tensor | None  # the residual, where the data term is not least squares
    xi: Tensor | None  # the multiplier of Az − f = r
    q: Tensor | None  # conjugate gradients' last solution
    Atq: Tensor | None


class ADMM(Solver):
    """Minimise Σᵢ‖Dᵢu‖ + (μ/2)‖Au − f‖² in a number of iterations that hardly depends on μ.

        w ← shrink(Du + λ/β, 1/β)
        z ← argmin (μ/2)‖Az − f‖² + (ρ/2)‖z − u − η/ρ‖²
        u ← (βDᵀD + ρI)⁻¹ (Dᵀ(βw − λ) + ρz − η)
        λ ← λ − β(w − Du),  η ← η − ρ(z − u)

    with w and z over-relaxed. The z-step is exact where the operator has a short cut, and a few
    warm-started conjugate gradients elsewhere. `solver(f, A)` maps `(..., m)` to `(..., H, W)`.
    Source: the alternating direction method of multipliers (Gabay and Mercier, 1976).

    Args:
        mu: the weight of the data; a number, or one per sample. `math.inf` imposes Au = f. By
            default it follows from the noise, as in `reconstruct`.
        beta: the penalty on w = Du; None finds it from the data and adapts it.
        tol: a sample stops when its optimality conditions hold this well; 0 runs exactly
            `max_iter` iterations with fixed penalties.
        max_iter: the most iterations.
        automatic: False makes 500 the default of μ.
        regularizer: the prior, by default `TV()`.
        bounds: `(lower, upper)` for the image, with None for no bound.
        fidelity: "l1" makes the data term μ‖Au − f‖₁, and "poisson" μ Σ (Au − f log Au).

    >>> A = operators.PartialDCT((32, 32))
    >>> bool(torchtv.ADMM(mu=500, bounds=(0, 1))(A(torchtv.phantom(32)), A).min() >= 0)
    True
    """

    beta: Number | None
    handles_constraints = handles_unknowns = self_contained = True
    reviews = every(5)  # a review costs about an iteration

    def __init__(
        self,
        mu: Number | None = None,
        *,
        beta: Number | None = None,
        tol: float = 1e-4,
        max_iter: int = 5000,
        automatic: bool | None = None,
        regularizer: Regularizer | None = None,
        bounds: Bounds | None = None,
        fidelity: FidelityName = "l2",
    ) -> None:
        super().__init__(
            mu,
            tol=tol,
            max_iter=max_iter,
            automatic=automatic,
            regularizer=regularizer,
            bounds=bounds,
            fidelity=fidelity,
        )
        self._keep("beta", beta)

    def config(self) -> dict[str, Any]:
        return super().config() | {"beta": self.beta}

    def settings(self, problem: Problem) -> Settings:
        """`rho` is the penalty of z = u and of y = u, relative to β."""
        scale = self._scale(problem)
        beta = first_beta(problem, scale) if self.beta is None else self.beta
        return {"beta": beta, "rho": problem.per_sample(_RHO) * scale**2}

    def _scale(self, problem: Problem) -> Number:
        return problem.prior.gain

    def init(self, problem: Problem) -> Iterates:
        u, data, zero = first_estimate(problem), problem.data, problem.per_sample(0.0)
        has_z = problem.normal_equations is None
        has_r = has_z and data.exact_step is None and not data.is_plain
        has_q = (
            has_z
            and (
                problem.A.step(problem.A.operator.data_step, problem.f)
                if has_r
                else data.exact_step
            )
            is None
        )
        r, xi, q = (torch.zeros_like(problem.f) if x else None for x in (has_r, has_r, has_q))
        return Iterates(
            *(u, problem.prior.unknowns(u), problem.prior.zero_field(u), zero),
            *(u if has_z else None, u if problem.bounds else None, zero),
            *(r, xi, q, torch.zeros_like(u) if has_q else None),
        )

    def step(
        self, problem: Problem, state: Iterates, mu: Tensor, beta: Tensor, rho: Tensor
    ) -> Iterates:
        R, penalty = problem.prior, rho * beta
        Dx = R.L(state.x)
        lam = state.beta * (Dx - state.target)
        w = R.shrink(Dx + lam / beta, 1 / beta)
        target = Dx.lerp(w, _relaxation(state)) - lam / beta
        copies = _copies(problem, state, mu, penalty, problem.data.damping(penalty, mu))
        v, shift = copies.goal(rho)
        right = R.right_side(target, state.x)  # Dᵀ target
        right = right if v is None else right + shift * R.unknowns(v)
        if problem.normal_equations is None:
            x = R.precondition(right, shift)
        else:
            x = problem.normal_equations(right, shift, mu / beta)
        return copies.state(x, target, beta, penalty)

    def change(self, problem: Problem, state: Iterates, run: Run) -> Tensor:
        """The step of u counts, lengthened by how far the other splittings are from being met."""
        R, length, old, new = problem.prior, problem.layout.length, run.previous, state
        u, old_u, ratio = R.image(new.x), R.image(old.x), old.penalty / new.penalty
        gain = problem.units.curvature.sqrt()
        apart = [
            length((u - after).addcmul(ratio, before - old_u))
            for before, after in ((old.z_target, new.z_target), (old.y_target, new.y_target))
            if after is not None
        ]
        apart += [] if new.r is None else [length(new.r - old.r) / gain]
        apart += [
            length(after - before) * gain / new.penalty
            for before, after in ((old.xi, new.xi), (old.q, new.q))
            if after is not None
        ]
        step = (u - old_u).abs()
        for distance in apart:
            step = step.add(distance, alpha=problem.layout.pixels**-0.5)
        lam = times(R.residual(new.x, new.target), new.beta)
        slack = (
            R.denoising_slack
            if problem.A.operator.traits.is_identity and problem.data.is_plain
            else 1
        )
        return optimality(
            problem,
            run.settings["mu"],
            run.iteration,
            new.x,
            lam,
            step,
            1 / slack,
            GAP_WEIGHT / slack**2,
        )

    def adapt(self, problem: Problem, state: Iterates, run: Run) -> Settings:
        if self.beta is not None:
            return run.adapted
        if run.iteration == 0 and run.resumed is not None:
            return {"beta": state.beta}
        beta = None if run.change is None else balanced_beta(problem, state, run, self.reviews.step)
        return run.adapted if beta is None else {"beta": beta}

    def resume(self, problem: Problem, state: Iterates) -> Iterates:
        return state if state.q is None else state._replace(Atq=problem.A.H(state.q))

    @stands_in_for(step)
    def fused_step(self, problem: Problem, mu: Tensor, beta: Tensor, rho: Tensor) -> Stages:
        damping = problem.data.damping(penalty := rho * beta, mu)
        numbers = {"mu": mu, "beta": beta, "rho": rho, "penalty": penalty, "damping": damping}
        return Stages((_fused_step,), numbers)


def _fused_step(
    problem: Problem, state: Iterates, mu: Any, beta: Any, rho: Any, penalty: Any, damping: Any
) -> Iterates:
    R = problem.prior
    target = R.w_step(state.x, state.target, state.beta, beta, _relaxation(state))
    copies = _copies(problem, state, mu, penalty, damping)
    v, shift = copies.goal(rho)
    if problem.normal_equations is None:
        x = R.u_step(target, v, shift, state.x)
    else:
        right = R.right_side(target, state.x)
        x = problem.normal_equations(right if v is None else right + shift * v, shift, mu / beta)
    return copies.state(x, target, beta, penalty)


def _relaxation(state: Iterates) -> float:
    return _RELAXATION["exact" if state.q is None else "inexact"]


class _Copies(NamedTuple):
    """The updated splittings z = u and y = u, with the fields of `Iterates`."""

    fit: Any = None
    z_target: Any = None
    r: Any = None
    xi: Any = None
    y: Any = None
    y_target: Any = None

    def goal(self, rho: Tensor) -> tuple[Any, Any]:
        """The mean of their targets, and how much the u-step weighs it."""
        if self.z_target is not None and self.y_target is not None:
            return (self.z_target + self.y_target) / 2, 2 * rho
        target = self.y_target if self.z_target is None else self.z_target
        return target, None if target is None else rho

    def state(self, x: Tensor, target: Tensor, beta: Tensor, penalty: Tensor) -> Iterates:
        z, q, Atq, _ = Fit(x) if self.fit is None else self.fit
        first = z if self.y is None else self.y, x, target, beta
        return Iterates(*first, self.z_target, self.y_target, penalty, self.r, self.xi, q, Atq)


def _copies(
    problem: Problem, state: Iterates, mu: Tensor, penalty: Tensor, damping: Tensor
) -> _Copies:
    """Each is updated, over-relaxed, and offset by its multiplier into a target."""
    u, relaxation = problem.prior.image(state.x), _relaxation(state)
    fit = z_target = r = xi = y = y_target = None
    if state.z_target is not None:
        v = reflection(u, state.z_target, state.penalty, penalty)  # u + η/penalty
        if state.r is None or state.xi is None:
            fit = _least_squares(problem, problem.data, state, v, penalty, damping)
        else:  # for a data term that has no step, z fits f + r, and r takes its prox
            curvature = problem.units.curvature
            kappa = penalty / curvature  # the penalty of Az − f = r
            data = DataTerm(problem.A, Squares(problem.f + state.r + state.xi / kappa, None))
            fit = _least_squares(problem, data, state, v, penalty, curvature)
            residual = state.r.lerp(problem.A(fit.image) - problem.f, relaxation) - state.xi / kappa
            r = problem.data.fidelity.prox(residual, mu / kappa)
            xi = kappa * (r - residual)
        z_target = relax(u, v, fit.image, relaxation)[0]
    if state.y_target is not None and problem.bounds is not None:
        v = reflection(u, state.y_target, state.penalty, penalty)
        y = v.clamp(*problem.bounds)
        y_target = relax(u, v, y, relaxation)[0]
    return _Copies(fit, z_target, r, xi, y, y_target)


def _least_squares(
    problem: Problem, data: DataTerm, state: Any, v: Tensor, penalty: Tensor, damping: Tensor
) -> Fit:
    # Kept in the units of a multiplier, the guess stays valid when the penalty changes.
    guess = None if state.q is None else (state.q / penalty, state.Atq / penalty)
    z, q, Atq, _ = data.fit(v, damping, in_rows, STEPS, False, guess, problem.mode.at_fixed_point)
    return Fit(z) if q is None or Atq is None else Fit(z, q * penalty, Atq * penalty)

"""ADMM with an exact data step: the solver for every model."""

from __future__ import annotations  # PyTorch 2.9 cannot compile `X | None` on a nested function

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.common.released import former_names
from torchtv.common.signatures import listing_options
from torchtv.driver.optimality import Optimality, Residuals
from torchtv.driver.policies import Settings, StepSizes, StoppingRule
from torchtv.driver.solver import Number, Solver
from torchtv.kernels.pointwise import relax
from torchtv.problem.inexact_step import approximate_data_step
from torchtv.problem.model import Bounds, FidelityName
from torchtv.problem.problem import Problem
from torchtv.problem.starts import first_estimate
from torchtv.regularizers.base import Regularizer
from torchtv.solvers.balancing import BalancedPenalty
from torchtv.solvers.primal_dual import PrimalDualState, reflection

__getattr__ = former_names(__name__)

_REVIEW_EVERY = 5  # a review costs about an iteration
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
        mu: the weight of the data; a number, or one per sample. `math.inf` imposes Au = f.
        beta: the penalty on w = Du; None finds it from the data and adapts it.
        tol: a sample stops when its optimality conditions hold this well; 0 runs exactly
            `max_iter` iterations with fixed penalties.
        max_iter: the most iterations.
        regularizer: the prior, by default `TV()`; `tv` is another name for it.
        bounds: `(lower, upper)` for the image, with None for no bound.
        fidelity: "l1" makes the data term μ‖Au − f‖₁, and "poisson" μ Σ (Au − f log Au).

    >>> A = operators.PartialDCT((32, 32))
    >>> bool(torchtv.ADMM(mu=500, bounds=(0, 1))(A(torchtv.phantom(32)), A).min() >= 0)
    True
    """

    beta: Number | None
    handles_constraints = handles_unknowns = True
    trainable = ("mu", "beta", "rho")

    @listing_options
    def __init__(
        self,
        mu: Number = 500.0,
        *,
        beta: Number | None = None,
        tol: float = 1e-4,
        max_iter: int = 5000,
        tv: Regularizer | None = None,
        regularizer: Regularizer | None = None,
        bounds: Bounds | None = None,
        fidelity: FidelityName = "l2",
    ) -> None:
        super().__init__(
            mu,
            tol=tol,
            max_iter=max_iter,
            tv=tv,
            regularizer=regularizer,
            bounds=bounds,
            fidelity=fidelity,
        )
        self._keep("beta", beta)

    def stopping(self, problem: Problem) -> StoppingRule:
        return Optimality(problem, _residuals, _REVIEW_EVERY, _REVIEW_EVERY, looks_back=True)

    @property
    def step_sizes(self) -> StepSizes:
        return BalancedPenalty(self.beta, _REVIEW_EVERY)

    def config(self) -> dict[str, Any]:
        return super().config() | {"beta": self.beta}

    def coefficients(self, problem: Problem, settings: Settings) -> Settings:
        """`rho` is the penalty of z = u and of y = u, relative to β."""
        mu, beta, rho = settings["mu"], settings["beta"], settings["rho"]
        damping = problem.data.damping(penalty := rho * beta, mu)
        return {"mu": mu, "beta": beta, "rho": rho, "penalty": penalty, "damping": damping}

    def init(self, problem: Problem) -> Iterates:
        u, data, zero = first_estimate(problem), problem.data, problem.layout.per_sample(0.0, "")
        has_z = problem.normal_equations is None
        has_r = has_z and data.exact_step is None and not data.is_plain
        has_q = has_z and (problem.A.data_step(problem.f) if has_r else data.exact_step) is None
        r, xi, q = (torch.zeros_like(problem.f) if x else None for x in (has_r, has_r, has_q))
        return Iterates(
            *(u, problem.prior.unknowns(u), problem.prior.zero_field(u), zero),
            *(u if has_z else None, u if problem.model.bounds else None, zero),
            *(r, xi, q, torch.zeros_like(u) if has_q else None),
        )

    def step(
        self,
        problem: Problem,
        state: Iterates,
        mu: Tensor,
        beta: Tensor,
        rho: Tensor,
        penalty: Tensor,
        damping: Tensor,
    ) -> Iterates:
        prior, relaxation = problem.prior, _RELAXATION["exact" if state.q is None else "inexact"]
        u, image, z_target, y_target = prior.image(state.x), None, None, None
        # Each split variable is updated, over-relaxed and offset by its multiplier into a target.
        target = prior.w_step(state.x, state.target, state.beta, beta, relaxation)
        if state.z_target is not None:
            v = reflection(u, state.z_target, state.penalty, penalty)  # u + η/penalty
            image, state = _fit_data(problem, state, v, mu, penalty, damping, relaxation)
            z_target = relax(u, v, image, relaxation)[0]
        if state.y_target is not None and problem.model.bounds is not None:
            v = reflection(u, state.y_target, state.penalty, penalty)
            image = v.clamp(*problem.model.bounds)
            y_target = relax(u, v, image, relaxation)[0]
        # u comes as close to all targets as it can, and the multipliers take up what is left.
        if z_target is None:
            assert problem.normal_equations is not None
            right = prior.Lt(target) if y_target is None else prior.Lt(target) + rho * y_target
            x = problem.normal_equations(right, None if y_target is None else rho, mu / beta)
        elif y_target is None:
            x = prior.u_step(target, z_target, rho)
        else:
            x = prior.u_step(target, (z_target + y_target) / 2, 2 * rho)
        image = x if image is None else image
        # Not `_replace`, whose result PyTorch 2.9 cannot return from a compiled function.
        return Iterates(image, x, target, beta, z_target, y_target, penalty, *state[7:])

    def objective(self, problem: Problem, state: Iterates, mu: Tensor) -> Tensor:
        return problem.objective(state.image, mu, state.x)

    def can_follow(self, problem: Problem, state: Any) -> bool:
        """For these problems, `solve` has returned ADMM's state, and now returns its own."""
        ran_admm = problem.model.bounds or problem.normal_equations or not problem.data.exact_step
        return isinstance(state, PrimalDualState) and bool(ran_admm)

    def refreshed(self, problem: Problem, state: Iterates) -> Iterates:
        return state if state.q is None else state._replace(Atq=problem.A.H(state.q))


def _fit_data(
    problem: Problem,
    state: Iterates,
    v: Tensor,
    mu: Tensor,
    penalty: Tensor,
    damping: Tensor,
    relaxation: float,
) -> tuple[Tensor, Iterates]:
    """The z-step. For a data term that has none, z fits f + r, and r takes its prox."""
    r, xi, f = state.r, state.xi, problem.f
    if r is None or xi is None:
        return _least_squares(problem, state, v, f, penalty, damping)
    curvature = problem.units.curvature
    kappa = penalty / curvature  # the penalty of Az − f = r
    z, state = _least_squares(problem, state, v, f + r + xi / kappa, penalty, curvature)
    target = r + relaxation * (problem.A(z) - f - r) - xi / kappa
    r = problem.data.fidelity.prox(target, mu / kappa)
    return z, state._replace(r=r, xi=kappa * (r - target))


def _least_squares(
    problem: Problem, state: Iterates, v: Tensor, f: Tensor, penalty: Tensor, damping: Tensor
) -> tuple[Tensor, Iterates]:
    """argmin ‖Az − f‖² + damping · ‖z − v‖²."""
    if state.q is not None and state.Atq is not None:
        # Kept in the units of a multiplier, the guess stays valid when the penalty changes.
        guess = (state.q / penalty, state.Atq / penalty)
        q, Atq = approximate_data_step(problem, v, f, damping, *guess)
        return v + Atq, state._replace(q=q * penalty, Atq=Atq * penalty)
    step = problem.data.exact_step if f is problem.f else problem.A.data_step(f)
    assert step is not None
    return step(v, damping), state


def _residuals(problem: Problem, old: Iterates, new: Iterates, settings: Settings) -> Residuals:
    """The step is that of u, lengthened by how far the other splittings are from being met."""
    prior, length, curvature = problem.prior, problem.layout.length, problem.units.curvature
    u, old_u, ratio = prior.image(new.x), prior.image(old.x), old.penalty / new.penalty
    apart = [
        length((u - after).addcmul(ratio, before - old_u))
        for before, after in zip(old[4:6], new[4:6])
        if before is not None and after is not None
    ]
    if old.r is not None and new.r is not None:
        apart.append(length(new.r - old.r) / curvature.sqrt())
    apart += [
        length(after - before) * curvature.sqrt() / new.penalty
        for before, after in zip(old[8:10], new[8:10])
        if before is not None and after is not None
    ]
    step = (u - old_u).abs()
    for distance in apart:
        step = step.add(distance, alpha=problem.layout.pixels**-0.5)
    return Residuals(new.x, new.beta * (prior.L(new.x) - new.target), step)

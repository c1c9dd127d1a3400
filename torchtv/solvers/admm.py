"""ADMM with an exact data step: the solver for every model."""

from __future__ import annotations  # PyTorch 2.9 cannot compile `X | None` on a nested function

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv._signatures import listing_options
from torchtv._tensors import divide
from torchtv.driver.policies import Settings, StepSizes, StoppingRule
from torchtv.driver.solver import Number, Solver
from torchtv.driver.stopping import Optimality, Residuals
from torchtv.problem.conjugate_gradients import approximate_data_step
from torchtv.problem.model import Bounds, Fidelity
from torchtv.problem.normal_equations import is_fft_diagonal, normal_equations
from torchtv.problem.problem import Problem
from torchtv.problem.units import first_estimate, units
from torchtv.regularizers.tv import TV
from torchtv.solvers.primal_dual import PrimalDualState
from torchtv.solvers.step_sizes import BalancedPenalty

_REVIEW_EVERY = 5  # a review costs about half an iteration


class ADMMState(NamedTuple):
    """Each splitting has a multiplier; those that the model does not need are None."""

    image: Tensor
    u: Tensor
    target: Tensor  # for w = Du; it stands for λ = β(Du − target), so Du need not be kept
    beta: Tensor  # the β in that formula
    eta: Tensor | None = None  # for z = u, where z fits the data
    zeta: Tensor | None = None  # for y = u, where y keeps the bounds
    outliers: Tensor | None = None  # r, under the ℓ1 norm
    xi: Tensor | None = None  # for Az − f = r
    q: Tensor | None = None  # conjugate gradients' last solution
    Atq: Tensor | None = None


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
        tv: a `TV`, for anisotropy, boundaries, colour coupling and axis weights.
        bounds: `(lower, upper)` for the image, with None for no bound.
        fidelity: "l1" makes the data term μ‖Au − f‖₁.

    >>> A = operators.PartialDCT((32, 32))
    >>> bool(torchtv.ADMM(mu=500, bounds=(0, 1))(A(torchtv.phantom(32)), A).min() >= 0)
    True
    """

    beta: Number | None
    handles_constraints = True
    trainable = ("mu", "beta", "rho")

    @listing_options
    def __init__(
        self,
        mu: Number = 500.0,
        *,
        beta: Number | None = None,
        tol: float = 1e-4,
        max_iter: int = 5000,
        tv: TV | None = None,
        bounds: Bounds | None = None,
        fidelity: Fidelity = "l2",
    ) -> None:
        super().__init__(mu, tol, max_iter, tv=tv, bounds=bounds, fidelity=fidelity)
        self._keep("beta", beta)

    @property
    def stopping(self) -> StoppingRule:
        return Optimality(_residuals, first=_REVIEW_EVERY, every=_REVIEW_EVERY, looks_back=True)

    @property
    def step_sizes(self) -> StepSizes:
        return BalancedPenalty(self.beta, _REVIEW_EVERY)

    def config(self) -> dict[str, Any]:
        return super().config() | {"beta": self.beta}

    def prepare(self, problem: Problem) -> None:
        if is_fft_diagonal(problem):
            normal_equations(problem)
        else:
            _ = problem.data_step, problem.tv.laplacian()

    def init(self, problem: Problem) -> ADMMState:
        u = first_estimate(problem)
        Du, robust = problem.tv.D(u), problem.model.fidelity == "l1"
        iterative = not is_fft_diagonal(problem) and problem.data_step is None

        def zeros(like: Tensor, needed: bool) -> Tensor | None:
            return torch.zeros_like(like) if needed else None

        return ADMMState(
            *(u, u, Du, torch.ones_like(problem.mu)),
            eta=zeros(u, not is_fft_diagonal(problem)),
            zeta=zeros(u, problem.model.bounds is not None),
            outliers=zeros(problem.f, robust),
            xi=zeros(problem.f, robust),
            q=zeros(problem.f, iterative),
            Atq=zeros(u, iterative),
        )

    @staticmethod
    def step(
        problem: Problem, state: ADMMState, mu: Tensor, beta: Tensor, rho: Tensor
    ) -> ADMMState:
        """`rho` is the penalty of z = u and of y = u, relative to β."""
        _, u, target, old_beta, eta, zeta, *_ = state
        tv, penalty, relax = problem.tv, rho * beta, _relaxation(state)

        # Each split variable is updated, over-relaxed and offset by its multiplier into a target.
        ratio = old_beta / beta  # λ/β = ratio · (Du − target)
        w = problem.shrink(tv.D((1 + ratio, u), (-ratio, target)), 1 / beta)
        relaxed = (torch.full_like(beta, relax), w)
        target = tv.D((1 - relax - ratio, u), relaxed, (ratio, target))
        image, others = None, []
        if eta is not None:
            offset = eta * penalty.reciprocal()  # a quotient's backward pass costs twice as much
            image, state = _fit_data(problem, state, u + offset, mu, penalty)
            z = u.lerp(image, relax).sub_(offset)
            others.append((rho, z))
        if zeta is not None and problem.model.bounds is not None:
            offset = zeta * penalty.reciprocal()
            image = (u + offset).clamp(*problem.model.bounds)
            y = u.lerp(image, relax).sub_(offset)
            others.append((rho, y))

        # u comes as close to all targets as it can, and the multipliers take up what is left.
        right = tv.Dt(target, *others)
        if eta is None:
            u = normal_equations(problem)(right, None if zeta is None else rho, mu / beta)
        else:
            u = tv.solve(right, rho if zeta is None else 2 * rho)
        eta = None if eta is None else penalty * (u - z)
        zeta = None if zeta is None else penalty * (u - y)
        # Not `_replace`, whose result PyTorch 2.9 cannot return from a compiled function.
        return ADMMState(u if image is None else image, u, target, beta, eta, zeta, *state[6:])

    def can_follow(self, problem: Problem, state: Any) -> bool:
        """Released pickles hold the target as a tuple, and for these problems `solve` ran ADMM."""
        if isinstance(state, ADMMState):
            return isinstance(state.target, tuple)
        ran_admm = problem.model.bounds or is_fft_diagonal(problem) or problem.data_step is None
        return isinstance(state, PrimalDualState) and bool(ran_admm)

    def refreshed(self, problem: Problem, state: ADMMState) -> ADMMState:
        return state if state.q is None else state._replace(Atq=problem.At(state.q))


def _residuals(problem: Problem, old: ADMMState, new: ADMMState, settings: Settings) -> Residuals:
    """The step is that of u, lengthened by how far the other splittings are from being met."""
    beta, curvature = new.beta, units(problem).curvature
    penalty, apart = settings["rho"] * beta, torch.zeros_like(beta)
    factors: dict[str, Any] = {"eta": 1, "zeta": 1, "outliers": penalty / curvature.sqrt()}
    for name, factor in (factors | dict.fromkeys(("xi", "q"), curvature.sqrt())).items():
        if (after := getattr(new, name)) is not None:
            apart = apart + problem.length(after - getattr(old, name)) * factor
    step = (new.u - old.u).abs() + apart / (penalty * problem.pixels**0.5)
    lam = problem.tv.D((beta, new.u), (-beta, new.target))
    return Residuals(new.u, lam, step, 1 / (beta * problem.tv.axis_scale**2))


def _relaxation(state: ADMMState) -> float:
    """Over-relaxation also amplifies the error of an inexact data step, so that gets less."""
    return 1.8 if state.q is None else 1.5


def _fit_data(
    problem: Problem, state: ADMMState, v: Tensor, mu: Tensor, penalty: Tensor
) -> tuple[Tensor, ADMMState]:
    """The z-step; under the ℓ1 norm it fits f + r, and r takes up the outliers."""
    r, xi = state.outliers, state.xi
    if r is None or xi is None or problem.exact:
        return _least_squares(problem, state, v, problem.f, penalty, problem.damping(penalty, mu))
    curvature = units(problem).curvature
    kappa = penalty / curvature  # the penalty of Az − f = r
    z, state = _least_squares(problem, state, v, problem.f + r + xi / kappa, penalty, curvature)
    target = r + _relaxation(state) * (problem.A(z) - problem.f - r) - xi / kappa
    size = target.abs()
    r = target * divide((size - mu / kappa).clamp_min(0), size)
    return z, state._replace(outliers=r, xi=kappa * (r - target))


def _least_squares(
    problem: Problem, state: ADMMState, v: Tensor, f: Tensor, penalty: Tensor, damping: Tensor
) -> tuple[Tensor, ADMMState]:
    """argmin ‖Az − f‖² + damping · ‖z − v‖²."""
    if state.q is not None and state.Atq is not None:
        # Kept in the units of a multiplier, the guess stays valid when the penalty changes.
        guess = (state.q / penalty, state.Atq / penalty)
        q, Atq = approximate_data_step(problem, v, f, damping, *guess)
        return v + Atq, state._replace(q=q * penalty, Atq=Atq * penalty)
    step = problem.data_step if f is problem.f else problem.data_step_for(f)
    assert step is not None
    return step(v, damping), state

"""ADMM with an exact data step: the solver for every model."""

from __future__ import annotations  # PyTorch 2.9 cannot compile `X | None` on a nested function

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchtv._tensors import divide, towards
from torchtv.driver.algorithm import Settings
from torchtv.driver.solver import ModelOptions, Number
from torchtv.problem.conjugate_gradients import approximate_data_step
from torchtv.problem.normal_equations import is_fft_diagonal, normal_equations
from torchtv.problem.problem import Problem
from torchtv.regularizers.differences import Parts
from torchtv.solvers.balanced import Balanced

_RHO = 1.5


class ADMMState(NamedTuple):
    """Each splitting has a multiplier; those that the model does not need are None."""

    image: Tensor
    u: Tensor
    target: Parts  # for w = Du; it stands for λ = β(Du − target), so Du need not be kept
    beta: Tensor  # the β in that formula
    eta: Tensor | None = None  # for z = u, where z fits the data
    zeta: Tensor | None = None  # for y = u, where y keeps the bounds
    outliers: Tensor | None = None  # r, under the ℓ1 norm
    xi: Tensor | None = None  # for Az − f = r
    q: Tensor | None = None  # conjugate gradients' last solution
    Atq: Tensor | None = None


class ADMM(Balanced):
    """Minimise Σᵢ‖Dᵢu‖ + (μ/2)‖Au − f‖² in a number of iterations that hardly depends on μ.

        w ← shrink(Du + λ/β, 1/β)
        z ← argmin (μ/2)‖Az − f‖² + (ρ/2)‖z − u − η/ρ‖²
        u ← (βDᵀD + ρI)⁻¹ (Dᵀ(βw − λ) + ρz − η)
        λ ← λ − β(w − Du),  η ← η − ρ(z − u)

    with w and z over-relaxed. The z-step is exact where the operator has a short cut, and a few
    warm-started conjugate gradients elsewhere. `beta=None` finds the penalties from the data and
    adapts them. It stops when the residuals of the optimality conditions fall below `tol`, per
    sample; `tol=0` runs exactly `max_iter` iterations with fixed penalties.

    `mu=math.inf` imposes Au = f, `fidelity="l1"` makes the data term μ‖Au − f‖₁,
    `bounds=(lower, upper)` confines the image (None for no bound) and `tv` is a `TV`.
    `solver(f, A)` maps `(..., m)` to `(..., H, W)`.

    >>> A = operators.PartialDCT((32, 32))
    >>> bool(torchtv.ADMM(mu=500, bounds=(0, 1))(A(torchtv.phantom(32)), A).min() >= 0)
    True
    """

    handles_constraints = True
    trainable = ("mu", "beta", "rho")

    def __init__(
        self,
        mu: Number = 500.0,
        *,
        beta: Number | None = None,
        tol: float = 1e-4,
        max_iter: int = 5000,
        **model: Unpack[ModelOptions],
    ) -> None:
        super().__init__(mu, tol, max_iter, **model)
        self._keep("beta", beta)

    def settings(self, problem: Problem) -> Settings:
        return super().settings(problem) | {"rho": torch.full_like(problem.mu, _RHO)}

    def prepare(self, problem: Problem) -> None:
        _ = (
            normal_equations(problem)
            if is_fft_diagonal(problem)
            else (problem.data_step, problem.tv.laplacian)
        )

    def init(self, problem: Problem) -> ADMMState:
        u = problem.start.image
        Du, robust = problem.tv.slopes(u), problem.model.fidelity == "l1"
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
        Du, reach = tv.slopes(u), 1 + old_beta / beta
        ahead = tuple(old.lerp(slope, reach) for old, slope in zip(target, Du))  # Du + λ/β
        w = problem.shrink_parts(ahead, 1 / beta)
        target = tuple(towards(x, d, 1 - relax).add_(d).sub_(a) for x, d, a in zip(w, Du, ahead))
        right, image = tv.Dt(target), None
        if eta is not None:
            offset = eta * penalty.reciprocal()  # a quotient's backward pass costs twice as much
            image, state = _fit_data(problem, state, u + offset, mu, penalty)
            z = u.lerp(image, relax).sub_(offset)
            right = right.addcmul(rho, z)
        if zeta is not None and problem.model.bounds is not None:
            offset = zeta * penalty.reciprocal()
            image = (u + offset).clamp(*problem.model.bounds)
            y = u.lerp(image, relax).sub_(offset)
            right = right.addcmul(rho, y)

        # u comes as close to all targets as it can, and the multipliers take up what is left.
        if eta is None:
            u = normal_equations(problem)(right, None if zeta is None else rho, mu / beta)
        else:
            u = tv.solve(right, rho if zeta is None else 2 * rho)
        eta = None if eta is None else penalty * (u - z)
        zeta = None if zeta is None else penalty * (u - y)
        # Not `_replace`, whose result PyTorch 2.9 cannot return from a compiled function.
        return ADMMState(u if image is None else image, u, target, beta, eta, zeta, *state[6:])

    def refreshed(self, problem: Problem, state: ADMMState) -> ADMMState:
        return state if state.q is None else state._replace(Atq=problem.At(state.q))

    def pulled(self, problem: Problem, old: ADMMState, new: ADMMState) -> Tensor:
        ratio = old.beta / new.beta
        slopes = problem.tv.slopes(new.u.addcmul(ratio, old.u, value=-1))
        targets = tuple(a.addcmul(ratio, b, value=-1) for a, b in zip(new.target, old.target))
        return new.beta * problem.distance(slopes, targets)

    def infeasibility(
        self, problem: Problem, old: ADMMState, new: ADMMState, settings: Settings
    ) -> Tensor:
        total, penalty = torch.zeros_like(problem.mu), settings["rho"] * settings["beta"]
        for before, after in ((old.eta, new.eta), (old.zeta, new.zeta)):
            if before is not None and after is not None:
                total += problem.length(after - before) / penalty
        units = problem.start.curvature.sqrt()
        for before, after in ((old.xi, new.xi), (old.q, new.q)):
            if before is not None and after is not None:
                total += problem.length(after - before) * units / penalty
        if old.outliers is not None and new.outliers is not None:
            total += problem.length(new.outliers - old.outliers) / units
        return total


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
    curvature = problem.start.curvature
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

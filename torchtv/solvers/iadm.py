"""IADM, the paper's inexact alternating direction method."""

from typing import ClassVar, Literal, NamedTuple

from torch import Tensor

from torchtv.common.shortcuts import stands_in_for
from torchtv.common.tensors import Number, divide
from torchtv.driver.algorithm import Run, Settings, Stages
from torchtv.driver.stopping import GAP_WEIGHT
from torchtv.problem.model import Bounds, FidelityName
from torchtv.problem.problem import Problem
from torchtv.regularizers.base import Regularizer
from torchtv.solvers.linearized import Linearized, u_step
from torchtv.solvers.spectral import spectral_step


class State(NamedTuple):
    image: Tensor  # u
    w: Tensor
    lam: Tensor  # before its update, which waits for the next step since momentum may move u
    beta: Tensor  # for that update


class IADM(Linearized):
    """Minimise Σᵢ‖Dᵢu‖ + (μ/2)‖Au − f‖² by the inexact alternating direction method.

        w ← shrink(Du + λ/β, 1/β)
        u ← (DᵀD + μ/(βτ) I)⁻¹ (Dᵀ(w − λ/β) + μ/(βτ) (u − τ Aᵀ(Au − f)))
        λ ← λ − β (w − Du)

    `solver(f, A)` maps `(..., m)` to `(..., H, W)`. What is left out comes from the data, in any
    units. With both μ and β given, it takes the paper's steps and stops by the paper's rule.
    Source: Xiao and Yang, "A Fast Algorithm for Total Variation Image Reconstruction from Random
    Projections".

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample, as are the next two.
        beta: the penalty on w = Du.
        tau: the step of the linearised data term; None means 1.9/‖A‖², or 1.2/‖A‖² with the
            momentum of an automatic run. "bb" takes Barzilai-Borwein steps.
        tol: as in `reconstruct`, or for the paper's rule ‖u⁺ − u‖ ≤ tol · ‖u‖, where it is 5e-5 by
            default. 0 runs exactly `max_iter` iterations.
        max_iter: the most iterations.
        precondition: bound AᵀA by a convolution in place of ‖A‖², which takes far fewer iterations
            for blur, CT, Fourier data and 0/1 patterns. It does unless μ and β are given.
        automatic: False puts the paper's constants in the place of what is left out.
        regularizer: the prior, by default `TV()`.
        bounds, fidelity: only `ADMM` and `reconstruct` take other than the defaults.

    >>> A = operators.PartialDCT((64, 64), ratio=0.4)
    >>> x = torchtv.phantom(64)
    >>> bool(torchtv.relative_error(torchtv.IADM()(A(x), A), x) < 0.03)
    True
    """

    self_contained = True
    _constants: ClassVar = {"mu": 500.0, "beta": 64.0}
    _beta_per_mu = 0.2
    _paper_tol = 5e-5
    _relative_beta = 10.0  # the paper's 64, for the contrast of its images

    def __init__(
        self,
        mu: Number | None = None,
        *,
        beta: Number | None = None,
        tau: Number | Literal["bb"] | None = None,
        tol: float | None = None,
        max_iter: int = 5000,
        precondition: bool | None = None,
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
        if isinstance(tau, str) and tau != "bb":
            raise ValueError(f'tau must be a number, a tensor, None or "bb", got {tau!r}')
        if isinstance(tau, str):
            self.tau = tau
        else:
            self._keep("tau", tau)
        if precondition and isinstance(tau, str):
            raise ValueError('tau="bb" and the metric both lengthen the step; choose one of them')
        self.precondition = precondition

    def settings(self, problem: Problem) -> Settings:
        return {"beta": self._last_beta(problem), "tau": self._first_tau(problem)}

    def init(self, problem: Problem) -> State:
        u, zero = problem.start, problem.per_sample(0.0)
        return State(u, problem.prior.zero_field(u), zero, zero)

    def step(self, problem: Problem, state: State, mu: Tensor, beta: Tensor, tau: Tensor) -> State:
        R, (u, w, lam, last_beta) = problem.prior, state
        Du, shift = R.L(u), mu / (beta * tau)
        lam = lam - last_beta * (w - Du)
        w = R.shrink(Du + lam / beta, 1 / beta)
        slope = R.Lt(Du - w + lam / beta) + mu / beta * problem.data.gradient(u)
        u = u - problem.precondition(slope, shift)
        return State(u, w, lam, beta)

    def adapt(self, problem: Problem, state: State, run: Run) -> Settings:
        spectral = isinstance(self.tau, str) and not problem.mode.at_fixed_point
        return spectral_step(problem, state.image, run) if spectral else run.adapted

    def resume(self, problem: Problem, state: State) -> State:
        """The next step sees only w − λ/β, so w takes that, and λ is zero as at a cold start."""
        u, w, lam, beta = state
        return State(u, w - divide(lam, beta), 0 * beta, beta)

    def _multiplier(self, problem: Problem, state: State) -> tuple[Tensor, float]:
        return state.lam + state.beta * problem.prior.residual(state.image, state.w), GAP_WEIGHT

    def _faded(self, state: State, factor: Tensor) -> State:
        """λ's update is linear in these two."""
        return State(state.image, state.w, factor * state.lam, factor * state.beta)

    @stands_in_for(init, step, adapt, resume, Linearized.change)
    def fused_step(self, problem: Problem, mu: Tensor, beta: Tensor, tau: Tensor) -> Stages:
        return Stages((_fused_step,), {"beta": beta, "tau": tau, "shift": mu / (beta * tau)})


def _fused_step(problem: Problem, state: State, beta: Tensor, tau: Tensor, shift: Tensor) -> State:
    """It keeps w − λ/β in w and leaves λ at zero, which spares a field."""
    w = problem.prior.w_step(state.image, state.w, state.beta, beta)
    return State(u_step(problem, state.image, w, tau, shift), w, state.lam, beta)

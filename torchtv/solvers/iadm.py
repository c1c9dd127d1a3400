"""IADM, the paper's inexact alternating direction method."""

from typing import Literal, NamedTuple, Unpack

from torch import Tensor

from torchtv.common.shortcuts import stands_in_for
from torchtv.common.tensors import divide
from torchtv.driver.loop import Run, Settings, Stages
from torchtv.driver.solver import ModelOptions, Number
from torchtv.problem.problem import Problem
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

    `solver(f, A)` maps `(..., m)` to `(..., H, W)`.
    Source: Xiao and Yang, "A Fast Algorithm for Total Variation Image Reconstruction from Random
    Projections".

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample, as are the next two.
        beta: the penalty on w = Du.
        tau: the step of the linearised data term; None means 1.9/‖A‖², and "bb" takes
            Barzilai-Borwein steps, which need fewer iterations.
        tol: a sample stops when ‖u⁺ − u‖ ≤ tol · ‖u‖; 0 runs exactly `max_iter` iterations.
        max_iter: the most iterations.
        precondition: bound AᵀA by a convolution in place of ‖A‖², which takes far fewer iterations
            for blur, CT, Fourier data and 0/1 patterns.
        automatic: that, with μ and β chosen from the data in any units. The call takes `noise`.
        regularizer: the prior, by default `TV()`.
        bounds, fidelity: only `ADMM` and `reconstruct` take other than the defaults.

    >>> A = operators.PartialDCT((64, 64), ratio=0.4)
    >>> x = torchtv.phantom(64)
    >>> bool(torchtv.relative_error(torchtv.IADM(mu=500, beta=64)(A(x), A), x) < 0.03)
    True
    """

    self_contained = True
    relative_beta = 10.0  # the paper's 64, for the contrast of its images

    def __init__(
        self,
        mu: Number = 500.0,
        *,
        beta: Number = 64.0,
        tau: Number | Literal["bb"] | None = None,
        tol: float = 5e-5,
        max_iter: int = 5000,
        precondition: bool = False,
        automatic: bool = False,
        **model: Unpack[ModelOptions],
    ) -> None:
        super().__init__(mu, tol=tol, max_iter=max_iter, **model)
        self._keep("beta", beta)
        if isinstance(tau, str) and tau != "bb":
            raise ValueError(f'tau must be a number, a tensor, None or "bb", got {tau!r}')
        if isinstance(tau, str):
            self.tau = tau
        else:
            self._keep("tau", tau)
        self._switch(precondition, automatic, not automatic or (mu, beta) == (500, 64))

    def settings(self, problem: Problem) -> Settings:
        return {"beta": self.first_beta(problem), "tau": self.first_tau(problem)}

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
        spectral = isinstance(self.tau, str) and not problem.at_fixed_point
        return (
            spectral_step(problem, state.image, run)
            if spectral
            else super().adapt(problem, state, run)
        )

    def resume(self, problem: Problem, state: State) -> State:
        """The next step sees only w − λ/β, so w takes that, and λ is zero as at a cold start."""
        u, w, lam, beta = state
        return State(u, w - divide(lam, beta), 0 * beta, beta)

    @stands_in_for(init, step, adapt, resume, Linearized.change)
    def fused_step(self, problem: Problem, mu: Tensor, beta: Tensor, tau: Tensor) -> Stages:
        return Stages((_fused_step,), {"beta": beta, "tau": tau, "shift": mu / (beta * tau)})


def _fused_step(problem: Problem, state: State, beta: Tensor, tau: Tensor, shift: Tensor) -> State:
    """It keeps w − λ/β in w and leaves λ at zero, which spares a field."""
    w = problem.prior.w_step(state.image, state.w, state.beta, beta)
    return State(u_step(problem, state.image, w, tau, shift), w, state.lam, beta)

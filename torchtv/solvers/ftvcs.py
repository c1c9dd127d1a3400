"""FTVCS, the paper's alternating minimisation of a penalised problem."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchtv.common.checks import check_positive
from torchtv.common.shortcuts import stands_in_for
from torchtv.driver.loop import Run, Settings, Stages
from torchtv.driver.solver import ModelOptions, Number
from torchtv.problem.problem import Problem
from torchtv.solvers.linearized import Linearized, u_step

_STAGES = (16.0, 32.0, 64.0, 128.0)  # the paper's


class FTVCSState(NamedTuple):
    image: Tensor  # u


class FTVCS(Linearized):
    """Minimise Σᵢ(‖wᵢ‖ + (β/2)‖wᵢ − Dᵢu‖²) + (μ/2)‖Au − f‖², which tends to TV as β grows.

        w ← shrink(Du, 1/β)
        u ← (DᵀD + μ/(βτ) I)⁻¹ (Dᵀw + μ/(βτ) (u − τ Aᵀ(Au − f)))

    The name stands for fast total variation reconstruction from compressive sensing.
    `solver(f, A)` maps `(..., m)` to `(..., H, W)`.
    Source: Xiao and Yang, "A Fast Algorithm for Total Variation Image Reconstruction from Random
    Projections".

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample.
        beta: one value like `mu`, or an increasing tuple of numbers to go through.
        tau: the step of the linearised data term; None means 1.9/‖A‖².
        tol: a sample moves on to the next β when ‖u⁺ − u‖ ≤ tol · ‖u‖, and stops after the last.
            With 0, the values of β share the `max_iter` iterations evenly.
        max_iter: the most iterations.
        precondition: bound AᵀA by a convolution in place of ‖A‖², which takes far fewer iterations
            for blur, CT, Fourier data and 0/1 patterns.
        automatic: that, with μ and β chosen from the data in any units. The call takes `noise`.
        regularizer: the prior, by default `TV()`.
        bounds, fidelity: only `ADMM` and `reconstruct` take other than the defaults.

    >>> A = operators.PartialDCT((32, 32))
    >>> torchtv.FTVCS(mu=200, beta=(16, 32, 64, 128))(A(torchtv.phantom(32)), A).shape
    torch.Size([32, 32])
    """

    self_contained = True
    relative_beta = 200.0  # so that it rounds TV off only below 0.5% of the contrast

    def __init__(
        self,
        mu: Number = 200.0,
        *,
        beta: Number | Sequence[float] = _STAGES,
        tau: Number | None = None,
        tol: float = 1e-3,
        max_iter: int = 5000,
        precondition: bool = False,
        automatic: bool = False,
        **model: Unpack[ModelOptions],
    ) -> None:
        super().__init__(mu, tol=tol, max_iter=max_iter, **model)
        if isinstance(tau, str):
            raise ValueError(f'FTVCS takes a number or None as tau, got {tau!r}; "bb" needs IADM')
        self._keep("tau", tau)
        has_defaults = not automatic or (
            mu == 200 and isinstance(beta, Sequence) and (*beta,) == _STAGES
        )
        self._switch(precondition, automatic, bool(has_defaults))
        if not isinstance(beta, Sequence):
            self._keep("beta", beta)
            return
        for value in beta:
            check_positive(value, "beta")
            if isinstance(value, Tensor) and value.requires_grad:
                raise ValueError("beta in a continuation is fixed; train it with Unrolled")
        self.beta = tuple(map(float, beta))
        if not self.beta or any(a >= b for a, b in itertools.pairwise(self.beta)):
            raise ValueError(f"beta must be one value or an increasing sequence, got {beta}")

    def settings(self, problem: Problem) -> Settings:
        beta, steps = self.first_beta(problem), problem.steps
        if isinstance(beta, tuple):
            beta = beta[0] if steps is None else lambda k: self.beta[k * len(self.beta) // steps]
        return {"beta": beta, "tau": self.first_tau(problem)}

    def init(self, problem: Problem) -> FTVCSState:
        return FTVCSState(problem.start)

    def step(
        self, problem: Problem, state: FTVCSState, mu: Tensor, beta: Tensor, tau: Tensor
    ) -> FTVCSState:
        R, u = problem.prior, state.image
        Du, shift = R.L(u), mu / (beta * tau)
        w = R.shrink(Du, 1 / beta)
        slope = R.Lt(Du - w) + mu / beta * problem.data.gradient(u)
        return FTVCSState(u - problem.precondition(slope, shift))

    def change(self, problem: Problem, state: FTVCSState, run: Run) -> Tensor:
        """The end of a stage is not convergence, so there it reports a change above `tol`."""
        change = super().change(problem, state, run)
        if self.automatic or not isinstance(self.beta, tuple):
            return change
        over = (change <= self.tol) & (run.arguments()["beta"] < self.beta[-1])
        problem.notes["stage is over"] = over
        return change.masked_fill(over, 1.01 * self.tol)

    def adapt(self, problem: Problem, state: FTVCSState, run: Run) -> Settings:
        """A sample moves on to the next β each time that it meets `tol`."""
        if self.automatic or problem.steps or not isinstance(self.beta, tuple):
            return super().adapt(problem, state, run)
        if run.iteration:
            beta, over = run.arguments()["beta"], problem.notes.get("stage is over")
            return run.adapted if over is None else {"beta": self._above(beta).where(over, beta)}
        reached = (run.resumed or {}).get("beta")
        return run.adapted if reached is None else {"beta": self._above(reached * (1 - 1e-6))}

    def rounding(self, settings: Settings) -> Tensor:
        return 1 / settings["beta"]

    @stands_in_for(step)
    def fused_step(self, problem: Problem, mu: Tensor, beta: Tensor, tau: Tensor) -> Stages:
        return Stages((_fused_step,), {"beta": beta, "tau": tau, "shift": mu / (beta * tau)})

    def _above(self, beta: Tensor) -> Tensor:
        """The first stage above `beta`, or the last of all."""
        following = torch.full_like(beta, self.beta[-1])
        for stage in reversed(self.beta):
            following = following.masked_fill(beta < stage, stage)
        return following


def _fused_step(
    problem: Problem, state: FTVCSState, beta: Tensor, tau: Tensor, shift: Tensor
) -> FTVCSState:
    w = problem.prior.w_step(state.image, None, None, beta)
    return FTVCSState(u_step(problem, state.image, w, tau, shift))

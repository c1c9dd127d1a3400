"""FTVCS, the paper's alternating minimisation of a penalised problem."""

import itertools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchtv.common.checks import check_positive
from torchtv.common.shortcuts import stands_in_for
from torchtv.common.tensors import Number
from torchtv.driver.algorithm import Run, Settings, Stages
from torchtv.problem.model import Bounds, FidelityName
from torchtv.problem.problem import Problem
from torchtv.regularizers.base import Regularizer
from torchtv.solvers.linearized import Linearized, u_step


class FTVCSState(NamedTuple):
    image: Tensor  # u


class FTVCS(Linearized):
    """Minimise Σᵢ(‖wᵢ‖ + (β/2)‖wᵢ − Dᵢu‖²) + (μ/2)‖Au − f‖², which tends to TV as β grows.

        w ← shrink(Du, 1/β)
        u ← (DᵀD + μ/(βτ) I)⁻¹ (Dᵀw + μ/(βτ) (u − τ Aᵀ(Au − f)))

    The name stands for fast total variation reconstruction from compressive sensing.
    `solver(f, A)` maps `(..., m)` to `(..., H, W)`. What is left out comes from the data, in any
    units. With both μ and β given, it takes the paper's steps and stops by the paper's rule.
    Source: Xiao and Yang, "A Fast Algorithm for Total Variation Image Reconstruction from Random
    Projections".

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample.
        beta: one value like `mu`, or an increasing tuple of numbers to go through.
        tau: the step of the linearised data term; None is as in `IADM`.
        tol: as in `IADM`, with 1e-3 for the paper's rule. A sample that meets it moves on to the
            next β, and stops after the last. With 0, they share the iterations evenly.
        max_iter: the most iterations.
        precondition: bound AᵀA by a convolution in place of ‖A‖², which takes far fewer iterations
            for blur, CT, Fourier data and 0/1 patterns. It does unless μ and β are given.
        automatic: False puts the paper's constants in the place of what is left out.
        regularizer: the prior, by default `TV()`.
        bounds, fidelity: only `ADMM` and `reconstruct` take other than the defaults.

    >>> A = operators.PartialDCT((32, 32))
    >>> torchtv.FTVCS(mu=200, beta=(16, 32, 64, 128))(A(torchtv.phantom(32)), A).shape
    torch.Size([32, 32])
    """

    self_contained = True
    _constants: ClassVar = {"mu": 200.0, "beta": (16.0, 32.0, 64.0, 128.0)}
    _beta_per_mu = 2.0
    _paper_tol = 1e-3
    _relative_beta = 200.0  # so that it rounds TV off only below 0.5% of the contrast

    def __init__(
        self,
        mu: Number | None = None,
        *,
        beta: Number | Sequence[float] | None = None,
        tau: Number | None = None,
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
        if isinstance(tau, str):
            raise ValueError(f'FTVCS takes a number or None as tau, got {tau!r}; "bb" needs IADM')
        self._keep("tau", tau)
        self.precondition = precondition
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
        beta, steps = self._last_beta(problem), problem.steps
        if isinstance(beta, tuple):
            beta = beta[0] if steps is None else lambda k: self.beta[k * len(self.beta) // steps]
        return {"beta": beta, "tau": self._first_tau(problem)}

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
        if not isinstance(self.beta, tuple):
            return change
        over = (change <= self.tol) & (run.arguments()["beta"] < self.beta[-1])
        over = over & (run.arguments()["mu"] >= run.settings["mu"])  # once μ has risen
        problem.notes["stage is over"] = over
        return change.masked_fill(over, 1.01 * self.tol)

    def adapt(self, problem: Problem, state: FTVCSState, run: Run) -> Settings:
        """A sample moves on to the next β each time that it meets `tol`."""
        if problem.steps or not isinstance(self.beta, tuple):
            return run.adapted
        if run.iteration:
            beta, over = run.arguments()["beta"], problem.notes.get("stage is over")
            return run.adapted if over is None else {"beta": self._above(beta).where(over, beta)}
        reached = (run.resumed or {}).get("beta")
        return run.adapted if reached is None else {"beta": self._above(reached * (1 - 1e-6))}

    def _rounding(self, settings: Settings) -> Tensor:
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

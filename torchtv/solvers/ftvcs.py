"""FTVCS, the paper's alternating minimisation of a penalised problem."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchtv.common.checks import check_positive
from torchtv.common.signatures import listing_options
from torchtv.driver.policies import StepSizes
from torchtv.driver.solver import Number
from torchtv.problem.model import Bounds, FidelityName
from torchtv.problem.problem import Problem
from torchtv.regularizers.base import Regularizer
from torchtv.solvers.linearized import Linearized
from torchtv.solvers.step_sizes import Continuation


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
        regularizer: the prior, by default `TV()`; `tv` is another name for it.
        bounds, fidelity: only `ADMM` and `reconstruct` take other than the defaults.

    >>> A = operators.PartialDCT((32, 32))
    >>> torchtv.FTVCS(mu=200, beta=(16, 32, 64, 128))(A(torchtv.phantom(32)), A).shape
    torch.Size([32, 32])
    """

    @listing_options
    def __init__(
        self,
        mu: Number = 200.0,
        *,
        beta: Number | Sequence[float] = (16.0, 32.0, 64.0, 128.0),
        tau: Number | None = None,
        tol: float = 1e-3,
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
        if isinstance(tau, str):
            raise ValueError(f'FTVCS takes a number or None as tau, got {tau!r}; "bb" needs IADM')
        self._keep("tau", tau)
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

    def init(self, problem: Problem) -> FTVCSState:
        return FTVCSState(problem.start)

    def step(
        self, problem: Problem, state: FTVCSState, beta: Tensor, tau: Tensor, shift: Tensor
    ) -> FTVCSState:
        """`shift` is μ/(βτ)."""
        w = problem.prior.w_step(state.image, None, None, beta)  # shrink(Du, 1/β)
        v = problem.data.descend(state.image, tau)  # u − τAᵀ(Au − f)
        return FTVCSState(problem.prior.u_step(w, v, shift))

    @property
    def step_sizes(self) -> StepSizes:
        if not isinstance(self.beta, tuple):
            return super().step_sizes
        return Continuation(self.beta[0], self.tau, self.beta, self.tol)

"""FTVCS, the paper's alternating minimisation of a penalised problem."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchtv._checks import check_positive
from torchtv._signatures import listing_options
from torchtv.driver.policies import StepSizes
from torchtv.driver.solver import Number
from torchtv.problem.model import Bounds, Fidelity
from torchtv.problem.problem import Problem
from torchtv.regularizers.tv import TV
from torchtv.solvers.linearized import Linearized, back_projection, u_step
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
        tv: a `TV`, for anisotropy, boundaries, colour coupling and axis weights.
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
        tv: TV | None = None,
        bounds: Bounds | None = None,
        fidelity: Fidelity = "l2",
    ) -> None:
        super().__init__(mu, tol, max_iter, tv=tv, bounds=bounds, fidelity=fidelity)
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
        return FTVCSState(back_projection(problem))

    @staticmethod
    def step(
        problem: Problem, state: FTVCSState, mu: Tensor, beta: Tensor, tau: Tensor
    ) -> FTVCSState:
        w = problem.shrink(problem.tv.D(state.image), 1 / beta)
        return FTVCSState(u_step(problem, state.image, [(None, w)], mu, beta, tau))

    @property
    def step_sizes(self) -> StepSizes:
        if not isinstance(self.beta, tuple):
            return super().step_sizes
        return Continuation(self.beta[0], self.tau, self.beta, self.tol)

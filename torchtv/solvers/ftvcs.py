"""FTVCS, the paper's alternating minimisation of a penalised problem."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchtv._checks import check_positive
from torchtv.driver.algorithm import Settings, relative_change
from torchtv.driver.solver import ModelOptions, Number
from torchtv.problem.problem import Problem
from torchtv.solvers.linearized import Linearized, back_projection, u_step


class FTVCSState(NamedTuple):
    image: Tensor  # u


class FTVCS(Linearized):
    """Minimise Σᵢ(‖wᵢ‖ + (β/2)‖wᵢ − Dᵢu‖²) + (μ/2)‖Au − f‖², which tends to TV as β grows.

        w ← shrink(Du, 1/β)
        u ← (DᵀD + μ/(βτ) I)⁻¹ (Dᵀw + μ/(βτ) (u − τ Aᵀ(Au − f)))

    `beta` is one value (a tensor holds one per sample) or an increasing tuple of numbers. A sample
    moves on to the next β when ‖u⁺ − u‖ ≤ tol · ‖u‖, and stops after the last. With `tol=0` the
    values share the `max_iter` iterations evenly. The other arguments are those of `IADM`.
    `solver(f, A)` maps `(..., m)` to `(..., H, W)`.

    >>> A = operators.PartialDCT((32, 32))
    >>> torchtv.FTVCS(mu=200, beta=(16, 32, 64, 128))(A(torchtv.phantom(32)), A).shape
    torch.Size([32, 32])
    """

    def __init__(
        self,
        mu: Number = 200.0,
        *,
        beta: Number | Sequence[float] = (16.0, 32.0, 64.0, 128.0),
        tau: Number | None = None,
        tol: float = 1e-3,
        max_iter: int = 5000,
        **model: Unpack[ModelOptions],
    ) -> None:
        super().__init__(mu, tol, max_iter, **model)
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
        return FTVCSState(u_step(problem, state.image, w, mu, beta, tau))

    def review(
        self, problem: Problem, old: FTVCSState, new: FTVCSState, settings: Settings, iteration: int
    ) -> tuple[Tensor, Settings]:
        change = relative_change(problem, old.image, new.image)
        if not self._stages:
            return change, settings
        beta = settings["beta"]
        advance = (change <= self.tol) & (beta < self._stages[-1])
        beta = torch.where(advance, self._next_stage(beta), beta)
        # The end of a stage is not convergence, so it reports a change above the tolerance.
        return change.masked_fill(advance, 1.01 * self.tol), settings | {"beta": beta}

    def scheduled(self, settings: Settings, index: int, count: int) -> Settings:
        if not self._stages:
            return settings
        stage = self._stages[index * len(self._stages) // count]
        return settings | {"beta": torch.full_like(settings["beta"], stage)}

    def resumed(self, settings: Settings, beta: Tensor) -> Settings:
        if not self._stages:
            return settings
        return settings | {"beta": self._next_stage(beta * (1 - 1e-6))}

    @property
    def _stages(self) -> tuple[float, ...]:
        return self.beta if isinstance(self.beta, tuple) else ()

    def _first_beta(self, problem: Problem) -> Tensor:
        return problem.layout.per_sample(self._stages[0] if self._stages else self.beta, "beta")

    def _next_stage(self, beta: Tensor) -> Tensor:
        """The first value above `beta`, or the last of all."""
        following = torch.full_like(beta, self._stages[-1])
        for stage in reversed(self._stages):
            following = following.masked_fill(beta < stage, stage)
        return following

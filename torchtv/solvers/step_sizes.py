"""The paper's policies for β and τ."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv.common.devices import may_wait
from torchtv.driver.policies import Settings, State, StepSizes
from torchtv.driver.solver import Number
from torchtv.problem.problem import Problem

RELATIVE_TAU = 1.9  # the paper's


@dataclass
class FixedSteps(StepSizes):
    """The paper's: β as given, and τ as given or 1.9/‖A‖²."""

    beta: Number
    tau: Number | None

    def first(self, problem: Problem, mu: Tensor, to_tolerance: bool) -> Settings:
        layout, limit = problem.layout, 2 / problem.data.lipschitz
        tau = limit * (RELATIVE_TAU / 2) if self.tau is None else layout.per_sample(self.tau, "tau")
        checked = to_tolerance and self.tau is not None and may_wait(tau)
        if checked and (tau >= limit * (1 - 1e-6)).any():
            raise ValueError(
                f"tau must be below 2/‖A‖² = {float(limit.detach().min()):.4g} to converge, got "
                f"{float(tau.detach().max()):.4g}; tau=None chooses {RELATIVE_TAU}/‖A‖²"
            )
        return {"mu": mu, "beta": layout.per_sample(self.beta, "beta"), "tau": tau}


@dataclass
class Continuation(FixedSteps):
    """FTVCS's: a sample moves on to the next β each time that it meets `tol`."""

    stages: tuple[float, ...]
    tol: float

    def resumed(self, settings: Settings, beta: Tensor) -> Settings:
        return settings | {"beta": self._next(beta * (1 - 1e-6))}

    def scheduled(self, settings: Settings, index: int, count: int) -> Settings:
        before, stage = (self.stages[k * len(self.stages) // count] for k in (index - 1, index))
        if index and stage == before:
            return settings
        return settings | {"beta": torch.full_like(settings["beta"], stage)}

    def reviewed(
        self,
        problem: Problem,
        old: State,
        new: State,
        settings: Settings,
        change: Tensor,
        iteration: int,
    ) -> tuple[Tensor, Settings]:
        beta = settings["beta"]
        advance = (change <= self.tol) & (beta < self.stages[-1])
        beta = torch.where(advance, self._next(beta), beta)
        # The end of a stage is not convergence, so it reports a change above the tolerance.
        return change.masked_fill(advance, 1.01 * self.tol), settings | {"beta": beta}

    def _next(self, beta: Tensor) -> Tensor:
        """The first value above `beta`, or the last of all."""
        following = torch.full_like(beta, self.stages[-1])
        for stage in reversed(self.stages):
            following = following.masked_fill(beta < stage, stage)
        return following

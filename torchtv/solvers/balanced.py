"""ADMM's penalty, which tunes itself, and its stopping rule."""

from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import divide
from torchtv.driver.algorithm import Settings, State
from torchtv.driver.solver import Number, Solver
from torchtv.problem.problem import Problem

_ADAPT_UNTIL = 1000  # a penalty that stays fixed in the end keeps the proof of convergence
#: β tends to this multiple of ‖Δλ‖/‖Δu‖, which weighs both equally in the convergence proof.
_BALANCE = 1.2
DRIFT_HORIZON = 75  # iterations
_FIRST_PENALTY = 1.2  # times 1/contrast
_PENALTY_RANGE = (0.05, 300.0)  # likewise
RESIDUAL_WEIGHT = 0.1  # makes `tol` comparable to the relative change that the paper uses


def rounding_error(size: Tensor) -> Tensor:
    """The length below which a step of an image of this length says nothing."""
    return 32 * torch.finfo(size.dtype).eps * size


def squared_drift_scale(contrast: Tensor, brightness: Tensor) -> Tensor:
    """Between contrast and brightness: faint texture must settle, but need not be exact."""
    return contrast * brightness.maximum(contrast)


class Balanced(Solver):
    """A splitting whose state has an iterate `u` and implies a multiplier λ for w = Du."""

    beta: Number | None
    review_every = 5

    def settings(self, problem: Problem) -> Settings:
        if self.beta is None:
            beta = _FIRST_PENALTY * problem.mean_weight / problem.start.contrast
            return {"mu": problem.mu, "beta": beta}
        return {"mu": problem.mu, "beta": problem.layout.per_sample(self.beta, "beta")}

    def resumed(self, settings: Settings, beta: Tensor) -> Settings:
        return settings if self.beta is not None else settings | {"beta": beta}

    def pulled(self, problem: Problem, old: State, new: State) -> Tensor:
        """‖Δλ‖ per sample."""
        raise NotImplementedError

    def infeasibility(self, problem: Problem, old: State, new: State, settings: Settings) -> Tensor:
        """How far the splittings other than w = Du are from being met, in the image's units."""
        raise NotImplementedError

    def review(
        self, problem: Problem, old: State, new: State, settings: Settings, iteration: int
    ) -> tuple[Tensor, Settings]:
        """Measure the residuals of the optimality conditions, not the length of the step.

        A large β shortens the steps of u and a small one those of λ. The residuals β‖Δu‖ and
        ‖Δλ‖/β undo that. A run that creeps along a flat valley has small residuals all the same,
        so the distance that it would drift in half as many iterations again must be small too.
        """
        beta, contrast = settings["beta"], problem.start.contrast
        moved, pulled = problem.length(new.u - old.u), self.pulled(problem, old, new)
        root, size = problem.pixels**0.5, problem.length(new.u)
        rounding = rounding_error(size)
        step = (moved - rounding).clamp_min(0)
        dual = beta * step / problem.mean_weight
        gap = pulled / beta + self.infeasibility(problem, old, new, settings)
        primal = (gap - rounding).clamp_min(0) / contrast
        scale = squared_drift_scale(contrast, size / root).sqrt()
        drift = min(iteration / 2, DRIFT_HORIZON) * step / scale
        change = torch.hypot(dual, primal).maximum(drift) * (RESIDUAL_WEIGHT / root)
        if self.beta is not None or iteration % self.review_every or iteration > _ADAPT_UNTIL:
            return change, settings
        # The exponent below 1 pulls towards 1/contrast; without it, β can run away.
        unit = problem.mean_weight / contrast
        target = (_BALANCE * divide(pulled, moved) / unit).pow(0.75).clamp(*_PENALTY_RANGE)
        factor = (target * unit / beta).sqrt().clamp(0.5, 2)
        return change, settings | {"beta": beta * factor.masked_fill(change == 0, 1)}

    def config(self) -> dict[str, Any]:
        return super().config() | {"beta": self.beta}

"""PDHG's penalty and stopping rule.

The constants were fitted for the fastest safe arrival, over operators, sampling ratios and noise
levels. `benchmarks/defaults.py` measures how they do.
"""

import math

from torch import Tensor

from torchtv._tensors import divide
from torchtv.problem.problem import Problem
from torchtv.solvers.balanced import (
    DRIFT_HORIZON,
    RESIDUAL_WEIGHT,
    rounding_error,
    squared_drift_scale,
)

_DECAY_RANGE = (0.5, 0.95)  # of the steps, from one review to the next
_LEAST_HORIZON = 5  # iterations


def first_penalty(problem: Problem) -> Tensor:
    """A β for an image that has shown nothing but its contrast."""
    factor = (1.2 if problem.data_step else 4.0) * _unit(problem)
    return factor * problem.measured_share ** (1 / 3) / problem.start.contrast


class Pacing:
    """Holds what does not change between reviews, because on small images each operation counts."""

    def __init__(self, problem: Problem) -> None:
        share, contrast, unit = problem.measured_share, problem.start.contrast, _unit(problem)
        root, size = math.sqrt(problem.pixels), problem.length(problem.start.image)
        self.per_slope = share.pow(-0.6) * (0.65 / unit)
        self.floor = contrast * (0.01 / unit)
        if not problem.exact:  # a small μ flattens the image, and then sets the scale itself
            self.floor = self.floor + 0.27 / (problem.mu * problem.gain.square())
        self.rounding = rounding_error(size)
        self.to_noise = contrast * (problem.pixels / 3) ** 0.25
        self.dual_weight = share.pow(0.4) * (0.5 * RESIDUAL_WEIGHT / root / problem.mean_weight)
        self.primal_weight = RESIDUAL_WEIGHT / root / contrast
        self.drift_weight = squared_drift_scale(contrast, size / root).rsqrt() * (
            RESIDUAL_WEIGHT / root
        )

    def stride(self, problem: Problem, old: Tensor, new: Tensor) -> Tensor:
        """A step's 4-norm, which notices a few pixels still on their way, as a 2-norm of noise."""
        squares = (new - old).div_(problem.start.contrast).square_()  # scaled, to stay in range
        return problem.length(squares).sqrt_().mul_(self.to_noise)

    def change(
        self,
        problem: Problem,
        moved: Tensor,
        pulled: Tensor,
        decay: Tensor,
        beta: Tensor,
        iteration: int,
    ) -> Tensor:
        """The residuals and drift of `Balanced.review`, summed over the steps to come.

        `moved` and `pulled` are the last steps of u and λ, and `decay` is how they shrink.
        """
        decay = decay.nan_to_num(1.0).clamp_(*_DECAY_RANGE)
        step = (moved - self.rounding).relu_().mul_(decay)
        dual = (step * beta).mul_(self.dual_weight).div_(1 - decay)
        if problem.data_step is None:  # what A barely sees settles at a rate of about β/(μ‖A‖²)
            dual = dual.addcmul(dual, problem.mu * problem.squared_norm / beta, value=0.1)
        primal = (pulled / beta).sub_(self.rounding).relu_().mul_(self.primal_weight)
        horizon = min(max(iteration / 2, _LEAST_HORIZON), DRIFT_HORIZON)
        return dual.hypot_(primal).maximum(step.mul_(self.drift_weight).mul_(horizon))

    def penalty(
        self, problem: Problem, u: Tensor, moved: Tensor, pulled: Tensor, iteration: int
    ) -> Tensor:
        """A β for which β‖Dᵢu‖ is about 1 at a typical pixel."""
        inverse = self.floor.addcmul(self.per_slope, problem.tv.typical_slope(u))
        if iteration >= 4:
            # Lean towards ‖Δλ‖/‖Δu‖: where u travels while λ rests, as into a hole, β must fall.
            leeway = min(max(iteration / 32, 1), 3)
            inverse = (0.7 * divide(moved, pulled)).clamp(inverse / leeway, (3 + leeway) * inverse)
        # Without an exact data step η lags, and shorter steps of u make up for it.
        return inverse.reciprocal() if problem.data_step else 1.25 / inverse


def _unit(problem: Problem) -> Tensor | float:
    """How β scales with TV's weights."""
    return problem.mean_weight * math.sqrt(8 / problem.tv.squared_norm)

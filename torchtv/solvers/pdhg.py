"""A primal-dual method, after Chambolle and Pock, that needs no FFT solve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._tensors import divide, times
from torchtv.solvers.algorithm import Settings
from torchtv.solvers.problem import Problem
from torchtv.solvers.residuals import residual
from torchtv.solvers.solver import Solver

_THETA = 0.08
_STEP = 3.4  # βτ‖D‖²; flat regions are stable below 4/(1 + 2θ)
_DATA_STEP = 1.05  # t/τ; at 1, η would ring for ever
_LAG = 1.6  # without an exact data step η lags, and a β larger by this factor makes up for it


class PDHGState(NamedTuple):
    image: Tensor
    previous: Tensor
    lam: tuple[Tensor, ...]  # an image per axis
    pull: Tensor  # βtη, which does not change with β


class PDHG(Solver):
    """What `reconstruct` runs for most operators. An iteration is two cheap steps on the TV term,

        λ ← project(λ + βD(u + θ(u − u_previous)))
        u ← u − τ(Dᵀλ + η)

    in which η stands in for the data term's gradient, and then one costly step on the data:

        v = u + tη,  u ← argmin (μ/2)‖Az − f‖² + (1/2t)‖z − v‖²,  η ← (v − u)/t

    Without an exact data step, η takes a gradient step towards that value instead. The steps are
    longer than the known proofs allow; its fixed points are minimisers all the same.
    """

    handles_constraints = True  # of these, `reconstruct` sends it only the exact constraint
    review_every = 2

    def settings(self, problem: Problem) -> Settings:
        beta = _unit(problem) * problem.measured_share ** (1 / 3) / problem.start.contrast
        beta = beta if problem.data_step else _LAG**3 * beta
        return {"mu": problem.mu, "beta": beta, "pace": torch.full_like(beta, math.inf)}

    def resumed(self, settings: Settings, beta: Tensor) -> Settings:
        return settings | {"beta": beta}

    def prepare(self, problem: Problem) -> None:
        _ = problem.data_step or problem.squared_norm

    def init(self, problem: Problem) -> PDHGState:
        u = _smooth_start(problem)
        zero = torch.zeros_like(u)
        return PDHGState(u, u, (zero,) * len(problem.tv.shape), zero)

    @staticmethod
    def step(
        problem: Problem, state: PDHGState, mu: Tensor, beta: Tensor, **_: Tensor
    ) -> PDHGState:
        u, previous, lam, pull = state
        tv = problem.tv
        beta_tau = _STEP / tv.squared_norm
        beta_t = _DATA_STEP * beta_tau
        for _sweep in range(2):
            lam = tv.ascend(lam, previous.lerp(u, 1 + _THETA), beta)
            force = tv.Dt(lam).add_(pull, alpha=1 / beta_t)
            previous, u = u, u.addcdiv(force, beta, value=-beta_tau)
        v, damping = u.addcdiv(pull, beta), problem.damping(beta / beta_t, mu)
        if problem.data_step is None:
            gradient = problem.data_gradient(u)
            pull = pull.addcmul(beta / problem.squared_norm, gradient)
            pull = pull / (1 + damping / problem.squared_norm)
            return PDHGState(v.addcdiv(pull, beta, value=-1), previous, lam, pull)
        if torch.compiler.is_compiling():
            # Fused into a scramble's random reads, the stencils would run several times slower.
            torch._dynamo.graph_break()
        u = problem.data_step(v, damping)
        return PDHGState(u, previous, lam, times(v - u, beta))

    def review(
        self, problem: Problem, old: PDHGState, new: PDHGState, settings: Settings, iteration: int
    ) -> tuple[Tensor, Settings]:
        """The residual, scaled by how much the steps to come add up to at their present decay."""
        beta = settings["beta"]
        moved, pulled = _stride(problem, new.image - old.image), problem.distance(new.lam, old.lam)
        pace = beta.sqrt() * moved  # compared with the least so far, lest a wobble pass for decay
        decay = (pace / settings["pace"]).nan_to_num_(1.0).clamp_(0.5, 0.95)
        caution = (1 - decay).reciprocal_().mul_(0.45)
        if problem.data_step is None:  # what A barely sees settles at a rate of about β/(μ‖A‖²)
            caution *= 1 + (problem.mu * problem.squared_norm / beta).sqrt()
        change = residual(
            problem, new.image, decay * moved, pulled / beta, caution * beta, iteration
        )
        if iteration % self.review_every:
            return change, settings
        if iteration.bit_count() == 1:  # ever more rarely, so that the iteration can settle
            beta = _penalty(problem, new.image, divide(moved, pulled))
        return change, settings | {"beta": beta, "pace": pace.minimum(settings["pace"])}


def _stride(problem: Problem, step: Tensor) -> Tensor:
    """The 4-norm, which notices a few pixels still on their way, scaled to the 2-norm of noise."""
    contrast = problem.start.contrast
    squares = step.div_(contrast).square_()  # in these units a fourth power stays in range
    return problem.length(squares).sqrt_().mul_(contrast).mul_((problem.pixels / 3) ** 0.25)


def _penalty(problem: Problem, u: Tensor, balance: Tensor) -> Tensor:
    """A β for which β‖Dᵢu‖ is about 1 at a typical pixel; `balance` is ‖Δu‖/‖Δλ‖.

    The constants were fitted for the fastest approach to the minimiser, over operators, sampling
    ratios and noise levels.
    """
    slope = 0.65 * problem.tv.typical_slope(u) * problem.measured_share**-0.6
    inverse = slope.add(problem.start.contrast, alpha=0.01) / _unit(problem)
    if not problem.exact:  # a small μ flattens the image, and then sets the scale itself
        inverse = inverse.add((problem.mu * problem.gain.square()).reciprocal(), alpha=0.27)
    # Where u travels while λ rests, as into a hole, a smaller β lengthens its steps.
    beta = (0.9 * balance).clamp(inverse, 2 * inverse).reciprocal()
    return beta if problem.data_step else _LAG * beta


def _unit(problem: Problem) -> Tensor | float:
    """How β scales with TV's weights."""
    return problem.mean_weight * (8 / problem.tv.squared_norm) ** 0.5


def _smooth_start(problem: Problem) -> Tensor:
    """The back-projection through a low-pass filter, which removes most of its aliasing noise."""
    start, share = problem.start, problem.measured_share
    descent = start.image - start.flat
    smooth = problem.tv.solve(descent, 0.5 * share / (1 - share))
    seen = problem.length(problem.A(smooth))
    return start.flat + smooth * divide(start.curvature * problem.dot(smooth, descent), seen**2)

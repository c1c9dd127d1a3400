"""A primal-dual method, after Chambolle and Pock, that needs no FFT solve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._tensors import divide, times, towards
from torchtv.driver.algorithm import Settings
from torchtv.driver.solver import Solver
from torchtv.problem.problem import Problem
from torchtv.regularizers.differences import Parts
from torchtv.solvers.pacing import Pacing, first_penalty

_THETA = 0.08
_STEP = 3.4  # βτ‖D‖²; flat regions are stable below 4/(1 + 2θ)
_MEMORY = 0.05  # the share of the old η that stays; with none, η can alternate for ever


class PDHGState(NamedTuple):
    image: Tensor
    previous: Tensor  # u before the last step
    lam: Parts
    eta: Tensor


class PDHG(Solver):
    """What `reconstruct` runs for most operators. An iteration makes two steps on the TV term:

        λ ← project(λ + βD(u + θ(u − u_previous))),  v = u − τDᵀλ

    The second ends with the costly step on the data, and the first repeats that step's pull η:

        first:   u ← v − τη
        second:  u ← argmin (μ/2)‖Az − f‖² + (1/2τ)‖z − v‖²,  η ← (v − u)/τ

    Without an exact data step, η takes a gradient step towards that value instead. The steps are
    longer than the known proofs allow; its fixed points are minimisers all the same.
    """

    handles_constraints = True  # of these, `reconstruct` sends it only the exact constraint
    review_every = 2

    def settings(self, problem: Problem) -> Settings:
        beta = first_penalty(problem)  # "pace" is not for the step, but for the next review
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
        start, previous, lam, eta = state
        tv = problem.tv
        stiffness = beta * (tv.squared_norm / _STEP)  # 1/τ
        damping = problem.damping(stiffness, mu)

        lam = tv.ascend(lam, previous.lerp(start, 1 + _THETA), beta)
        middle = start.addcdiv(tv.Dt(lam).add_(eta), stiffness, value=-1)
        lam = tv.ascend(lam, start.lerp(middle, 1 + _THETA), beta)
        v = middle.addcdiv(tv.Dt(lam), stiffness, value=-1)

        if problem.data_step is None:
            sigma = stiffness / problem.squared_norm
            gradient = problem.data_gradient(v.addcdiv(eta, stiffness, value=-1))
            pull = eta.addcmul(sigma, gradient) / (1 + damping / problem.squared_norm)
            u = v.addcdiv(pull, stiffness, value=-1)
        else:
            if torch.compiler.is_compiling():
                # Fused into a scramble's random reads, the stencils would be several times slower.
                torch._dynamo.graph_break()
            u = problem.data_step(v, damping)
            pull = times(v - u, stiffness)
        return PDHGState(u, middle, lam, towards(pull, eta, _MEMORY))

    def review(
        self, problem: Problem, old: PDHGState, new: PDHGState, settings: Settings, iteration: int
    ) -> tuple[Tensor, Settings]:
        pacing, beta = problem.once("pacing", lambda: Pacing(problem)), settings["beta"]
        moved = pacing.stride(problem, old.image, new.image)
        pulled = problem.distance(new.lam, old.lam)
        # The pace is compared with the least so far, lest a wobble pass for decay.
        pace, least = beta.sqrt().mul_(moved), settings["pace"]
        change = pacing.change(problem, moved, pulled, pace / least, beta, iteration)
        if iteration % self.review_every:
            return change, settings
        if iteration.bit_count() == 1:  # ever more rarely, so that the iteration can settle
            beta = pacing.penalty(problem, new.image, moved, pulled, iteration)
        return change, settings | {"beta": beta, "pace": pace.minimum(least)}


def _smooth_start(problem: Problem) -> Tensor:
    """The back-projection through a low-pass filter, which removes most of its aliasing noise."""
    start, share = problem.start, problem.measured_share
    descent = start.image - start.flat
    smooth = problem.tv.solve(descent, 0.5 * share / (1 - share))
    seen = problem.length(problem.A(smooth))
    return start.flat + smooth * divide(start.curvature * problem.dot(smooth, descent), seen**2)

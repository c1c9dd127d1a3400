"""Step sizes that balance the primal and the dual error. Their constants bear on speed only."""

from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv.common.numbers import (
    Numbers,
    quietly,
    smaller,
    suits_host,
    to_numbers,
    to_tensor,
    within,
)
from torchtv.common.tensors import divide
from torchtv.driver.policies import Settings, State, StepSizes
from torchtv.driver.solver import Number
from torchtv.kernels import norms
from torchtv.problem.problem import Problem


@dataclass
class BalancedPenalty(StepSizes):
    """ADMM's: unless β is given, it tends to ‖Δλ‖/‖Δu‖, which weighs both equally in the proof."""

    beta: Number | None
    every: int

    # Fitted on BSD400 crops. Trained networks start from these two.
    FIRST = 1.2  # times 1/contrast
    RHO = 1.5
    #: From a good start, the threshold 1/β is this many typical slopes, as fitted on TGV.
    SLOPES, STEEPEST = 2.0, 100.0
    RANGE = (0.05, 3e4)  # times 1/contrast; beyond it, float32 loses one of the two terms
    LAST_CHANGE = 4000  # a penalty that stays fixed in the end keeps the proof of convergence

    def first(self, problem: Problem, mu: Tensor, to_tolerance: bool) -> Settings:
        gain = problem.prior.gain
        scale = gain if to_tolerance else 1.0  # as released networks had it
        if self.beta is None:
            beta = self.FIRST * problem.strength / (gain * scale * problem.units.contrast)
            if to_tolerance and problem.x0 is not None and not problem.prior.fused:
                root = norms.mean_root(problem.prior.grid, problem.x0, problem.units.contrast)
                beta = beta / (self.SLOPES * root.detach().square()).clamp(1 / self.STEEPEST, 1)
        else:
            beta = problem.layout.per_sample(self.beta, "beta")
        return {"mu": mu, "beta": beta, "rho": torch.full_like(beta, self.RHO) * scale**2}

    def resumed(self, settings: Settings, beta: Tensor) -> Settings:
        return settings if self.beta is not None else settings | {"beta": beta}

    def reviewed(
        self,
        problem: Problem,
        old: State,
        new: State,
        settings: Settings,
        change: Tensor,
        iteration: int,
    ) -> tuple[Tensor, Settings]:
        # Ever more rarely, four times a doubling, since constant changes can keep it swinging.
        period = self.every << max((iteration // self.every).bit_length() - 3, 0)
        if self.beta is not None or iteration % period or iteration > self.LAST_CHANGE:
            return change, settings
        prior, length, beta = problem.prior, problem.layout.length, settings["beta"]
        ratio, host = old.beta / new.beta, suits_host(beta)
        moved = length(prior.image(new.x) - prior.image(old.x))
        gap = prior.L(new.x.addcmul(ratio, old.x, value=-1)) - new.target
        numbers = divide(length(gap.addcmul(ratio, old.target)), moved), new.beta, beta, change
        pulled, used, beta, moving = to_numbers(host, *numbers)
        gain, strength, contrast = to_numbers(
            host, prior.gain, problem.strength, problem.units.contrast
        )
        with quietly(change):
            # The exponent below 1 pulls towards 1/contrast; without it, β can run away.
            unit = strength / (gain**2 * contrast)
            target = within((self.FIRST * used * pulled / (gain * unit)) ** 0.75, *self.RANGE)
            factor = within((target * unit / beta) ** 0.5, 0.5, 2)
            beta = beta + beta * (factor - 1) * (moving != 0)
        return change, settings | {"beta": to_tensor(beta, new.beta)}


class BalancedStep(StepSizes):
    """The primal-dual method's τ, which is set anew after 2, 4, 8, ... iterations.

    Its proof measures errors by ‖u‖²/τ + τ‖η‖², where η = Aᵀq, which is least for τ = ‖Δu‖/‖Δη‖.
    At first, η has about the prior's strength to go, and u about a typical slope or the bias.
    Later the distances covered since the last time say more. The constants were fitted on BSD400
    crops, ellipses and four of scikit-image's photographs. They decide the iterates of `tol=0`.
    """

    FIRST = 0.3  # times the contrast
    SLOPES, BIASES, DISTANCES = 1.8, 0.1, 0.7
    BETWEEN = 1.5
    SETTLED = 26  # the iteration from which only the distances count
    LAGGING = 0.8  # η moves too little under an inexact data step
    LARGEST_FACTOR = 8.0
    LAST_CHANGE = 2048  # a step that stays fixed in the end keeps the proof of convergence
    SAMPLE = 2**20  # a larger image is judged by about this many of its pixels, to save memory

    def __init__(self, differentiable: bool) -> None:
        #: Whether gradients follow τ. They must in a run of fixed length; a minimiser needs none.
        self.differentiable = differentiable
        self.guess: SlopeRule | None = None

    @classmethod
    def first_tau(cls, problem: Problem) -> Tensor:
        return problem.units.contrast * (cls.FIRST / problem.strength)

    def adapted(self, problem: Problem, state: State, settings: Settings, index: int) -> Settings:
        if index == 1 or index.bit_count() > 1 or index > self.LAST_CHANGE:
            return settings
        revised, pixels = settings | {"tau": state.tau}, problem.layout.pixels
        with nullcontext() if self.differentiable else torch.no_grad():
            if index >= 4:
                u, eta = state.image, (state.image - state.v) / state.tau
                if pixels > self.SAMPLE:
                    u, eta = (self._thinned(x, pixels).clone() for x in (u, eta))
                revised |= {"u": u, "eta": eta}
            if index:
                with quietly(state.tau):
                    revised["tau"] = self._next(problem, state, settings, revised, index)
        return revised

    def _next(
        self, problem: Problem, state: State, old: Settings, new: Settings, index: int
    ) -> Tensor:
        rule = self.guess = self.guess or SlopeRule(problem, old["mu"])
        [tau] = [target] = to_numbers(rule.host, state.tau)
        if "u" in old:
            moves, seen = [new[k] - old[k] for k in ("u", "eta")], problem.A.plane_coverage
            if seen is not None:
                moves = [x * self._thinned(seen, problem.layout.pixels) for x in moves]
            moved, pulled = to_numbers(rule.host, *map(problem.layout.length, moves))
            rest = rule.rounding  # so that 0/0 leaves τ alone
            target = tau * (rest + self.DISTANCES * moved) / (rest + tau * pulled)
        if index >= self.SETTLED:
            target = (target * tau) ** 0.5 * (1 if problem.data.exact_step else self.LAGGING)
        else:
            guess = rule(state.image)
            target = guess * (target / guess) ** (index / self.SETTLED) if "u" in old else guess
        target = within(target, tau / self.LARGEST_FACTOR, tau * self.LARGEST_FACTOR)
        return to_tensor(target, state.tau)

    def _thinned(self, x: Tensor, pixels: int) -> Tensor:
        return x[..., :: pixels // self.SAMPLE | 1] if pixels > self.SAMPLE else x


class SlopeRule:
    """τ from the image's typical slope."""

    def __init__(self, problem: Problem, mu: Tensor) -> None:
        data, self.grid, self.unit = problem.data, problem.prior.grid, problem.units.contrast
        self.host = host = suits_host(mu)
        _, contrast, _, ratio, _ = to_numbers(host, *problem.units)
        mu, strength, stiffness = to_numbers(host, mu, problem.strength, data.stiffness)
        self.rounding = torch.finfo(self.unit.dtype).eps * contrast
        per_slope = BalancedStep.SLOPES / self.grid.gain / strength
        # Less is left to find where more is measured.
        self.factor = contrast * (1 - ratio) ** 0.25 * per_slope
        self.offset, self.inexact = self.rounding * per_slope, None
        if not data.fidelity.hard:
            self.offset = self.offset + BalancedStep.BIASES / (mu * stiffness)
            if data.exact_step is None:  # q settles at the rate 1/(τμ‖A‖²), which wants a smaller τ
                [curvature] = to_numbers(host, unresolved_curvature(problem))
                self.inexact = BalancedStep.BETWEEN**2 / (mu * curvature)

    def __call__(self, u: Tensor) -> Numbers:
        [root] = to_numbers(self.host, norms.mean_root(self.grid, u, self.unit))
        tau = self.offset + self.factor * root**2
        return tau if self.inexact is None else smaller(tau, (tau * self.inexact) ** 0.5)


def unresolved_curvature(problem: Problem) -> Tensor:
    """What an inexact data step takes for the eigenvalues of AᵀA that it cannot tell apart."""
    return problem.A.gain.square() if problem.A.preconditioner.ndim else problem.units.curvature

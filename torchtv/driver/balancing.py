"""Step sizes that balance the primal and the dual error. Their constants bear on speed only."""

from contextlib import nullcontext

import torch
from torch import Tensor

from torchtv.common.devices import (
    Numbers,
    quietly,
    smaller,
    suits_host,
    to_numbers,
    to_tensor,
    within,
)
from torchtv.common.tensors import divide
from torchtv.driver.algorithm import Run, State
from torchtv.kernels import norms
from torchtv.problem.problem import Problem

# ADMM's, fitted on BSD400 crops. Trained networks start from the first.
_FIRST_BETA = 1.2  # times 1/contrast
#: From a good start, the threshold 1/β is this many typical slopes, as fitted on TGV.
_THRESHOLD_SLOPES, _STEEPEST = 2.0, 100.0
_BETA_RANGE = (0.05, 3e4)  # times 1/contrast; beyond it, float32 loses one of the two terms
# The primal-dual method's, fitted on BSD400 crops, ellipses and four of scikit-image's photographs.
# The networks' start rests on them.
_FIRST_TAU = 0.3  # times the contrast
_SLOPES, _BIASES, _DISTANCES, _BETWEEN = 1.8, 0.1, 0.7, 1.5
_SETTLED = 26  # the iteration from which only the distances count
_LAGGING = 0.8  # Aᵀq moves too little under an inexact data step
_UNEVEN = (
    0.5  # of the first guesses, under an uneven density; `benchmarks.solvers density` tries others
)
_LARGEST_FACTOR = 8.0
_SAMPLE = 2**20  # a larger image is judged by about this many of its pixels, to save memory
#: Sizes that stay fixed in the end keep the proofs of convergence.
_LAST_BETA, _LAST_TAU = 4000, 2048


def first_beta(problem: Problem, scale: Tensor | float) -> Tensor:
    prior, contrast = problem.prior, problem.units.contrast
    beta = _FIRST_BETA * problem.strength / (prior.gain * scale * contrast)
    if problem.steps or problem.x0 is None or prior.denoises_cheaply:
        return beta
    root = norms.mean_root(prior.grid, problem.x0, contrast).detach()
    return beta / (_THRESHOLD_SLOPES * root.square()).clamp(1 / _STEEPEST, 1)


@torch.no_grad()
def balanced_beta(problem: Problem, new: State, run: Run, every: int) -> Tensor | None:
    """ADMM's next β, if one is due. It tends to ‖Δλ‖/‖Δu‖, which balances the proof."""
    # Ever more rarely, four times a doubling, since constant changes can keep it swinging.
    period = every << max((run.iteration // every).bit_length() - 3, 0)
    if run.change is None or run.iteration % period or run.iteration > _LAST_BETA:
        return None
    prior, length, old = problem.prior, problem.layout.length, run.previous
    ratio, host = old.beta / new.beta, suits_host(new.beta)
    moved = length(prior.image(new.x) - prior.image(old.x))
    gap = prior.residual(new.x.addcmul(ratio, old.x, value=-1), new.target)
    numbers = divide(length(gap.addcmul_(ratio, old.target)), moved), new.beta, run.change
    balance, beta, moving = to_numbers(host, *numbers)
    gain, strength, contrast = to_numbers(
        host, prior.gain, problem.strength, problem.units.contrast
    )
    with quietly(run.change):
        # The exponent below 1 draws it towards 1/contrast; without it, β can run away.
        unit = strength / (gain**2 * contrast)
        target = within((_FIRST_BETA * beta * balance / (gain * unit)) ** 0.75, *_BETA_RANGE)
        factor = within((target * unit / beta) ** 0.5, 0.5, 2)
        return to_tensor(beta + beta * (factor - 1) * (moving != 0), new.beta)


def first_tau(problem: Problem) -> Tensor:
    return problem.units.contrast * (_FIRST_TAU / problem.strength)


def balanced_tau(
    problem: Problem, state: State, run: Run, fixed_length: bool, uneven: bool
) -> Tensor:
    """The primal-dual method's τ, which is set anew after 2, 4, 8, ... iterations.

    Its proof measures errors by ‖u‖²/τ + τ‖η‖², where η = Aᵀq, which is least for τ = ‖Δu‖/‖Δη‖.
    At first, η has about the prior's strength to go, and u about a typical slope or the bias.
    Later the distances covered since the last time say more. Gradients must follow τ in a run of
    fixed length; a minimiser needs none.
    """
    index, notes, pixels = run.iteration, problem.notes, problem.layout.pixels
    if index < 2 or index.bit_count() > 1 or index > _LAST_TAU:
        return run.adapted.get("tau", state.tau)
    with nullcontext() if fixed_length else torch.no_grad(), quietly(state.tau):
        rule = notes["rule"] = notes.get("rule") or SlopeRule(problem, run.settings["mu"])
        [tau] = [target] = to_numbers(rule.host, state.tau)
        before = notes.get("point")
        if index >= 4:
            point = state.image, (state.image - state.v) / state.tau
            notes["point"] = [_thinned(x, pixels) for x in point]
        if before is not None:
            moves, seen = [x - y for x, y in zip(notes["point"], before)], problem.A.plane_coverage
            moves = moves if seen is None else [x * _thinned(seen, pixels) for x in moves]
            primal, dual = to_numbers(rule.host, *map(problem.layout.length, moves))
            rest = rule.rounding  # so that 0/0 leaves τ alone
            target = tau * (rest + _DISTANCES * primal) / (rest + tau * dual)
        if index >= _SETTLED:
            target = (target * tau) ** 0.5 * (1 if problem.data.exact_step else _LAGGING)
        else:
            guess = rule(state.image) * (_UNEVEN if uneven else 1)
            target = guess if before is None else guess * (target / guess) ** (index / _SETTLED)
        return to_tensor(within(target, tau / _LARGEST_FACTOR, tau * _LARGEST_FACTOR), state.tau)


def _thinned(x: Tensor, pixels: int) -> Tensor:
    return x[..., :: pixels // _SAMPLE | 1].clone() if pixels > _SAMPLE else x


class SlopeRule:
    """τ from the image's typical slope."""

    def __init__(self, problem: Problem, mu: Tensor) -> None:
        data, self.grid, self.unit = problem.data, problem.prior.grid, problem.units.contrast
        self.host = host = suits_host(mu)
        _, contrast, _, ratio, _ = to_numbers(host, *problem.units)
        mu, strength, stiffness = to_numbers(host, mu, problem.strength, data.stiffness)
        self.rounding = torch.finfo(self.unit.dtype).eps * contrast
        per_slope = _SLOPES / self.grid.gain / strength
        # Less is left to find where more is measured.
        self.factor = contrast * (1 - ratio) ** 0.25 * per_slope
        self.offset, self.inexact = self.rounding * per_slope, None
        if not data.fidelity.hard:
            self.offset = self.offset + _BIASES / (mu * stiffness)
            if data.exact_step is None:  # q settles at the rate 1/(τμ‖A‖²), which wants a smaller τ
                [curvature] = to_numbers(host, unresolved_curvature(problem))
                self.inexact = _BETWEEN**2 / (mu * curvature)

    def __call__(self, u: Tensor) -> Numbers:
        [root] = to_numbers(self.host, norms.mean_root(self.grid, u, self.unit))
        tau = self.offset + self.factor * root**2
        return tau if self.inexact is None else smaller(tau, (tau * self.inexact) ** 0.5)


def unresolved_curvature(problem: Problem) -> Tensor:
    """What an inexact data step takes for the eigenvalues of AᵀA that it cannot tell apart."""
    return problem.A.gain.square() if problem.A.preconditioner.ndim else problem.units.curvature

"""TwIST (Bioucas-Dias and Figueiredo, 2007), the paper's baseline."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.tensors import divide
from torchtv.driver.loop import Run, Settings, map_states
from torchtv.driver.solver import Solver, every
from torchtv.problem.problem import Problem
from torchtv.solvers.second_opinion import confirmed

# The two-step weights are optimal for eigenvalues of AᵀA/‖A‖² in [ξ, 1]. A compressive A has
# zero eigenvalues, so ξ is the small value that serves for severely ill-posed problems.
_XI = 1e-4
_ALPHA = 1 + ((1 - math.sqrt(_XI)) / (1 + math.sqrt(_XI))) ** 2
_BETA = 2 * _ALPHA / (1 + _XI)
_DENOISER_STEPS = 10  # as in the paper's comparison
# After a rejected two-step move the objective barely changes for a while, however far it is from
# its minimum. So each change counts for the following iterations too, fading by this factor.
_FADE = 0.85


class TwISTState(NamedTuple):
    image: Tensor
    before: Tensor  # the image of the iteration before
    residual: Tensor  # Au − f
    residual_before: Tensor
    dual: Tensor  # of the denoiser, kept so that its few steps add up to an exact solve
    objective: Tensor
    recent_change: Tensor  # the largest recent relative change of the objective


class TwIST(Solver):
    """Minimise Σᵢ‖Dᵢu‖ + (μ/2)‖Au − f‖² by two-step iterative shrinkage/thresholding.

        Γ(u) = TV-denoise(u − Aᵀ(Au − f)/‖A‖², with weight 1/(μ‖A‖²))
        u⁺ = (1 − α) u⁻ + (α − β) u + β Γ(u),  or Γ(u) if that would raise the objective

    `solver(f, A)` maps `(..., m)` to `(..., H, W)`. Source: Bioucas-Dias and Figueiredo, 2007.

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample.
        tol: a sample stops when the objective's recent changes are at most this share of it.
        max_iter: the most iterations.
        regularizer: the prior, by default `TV()`.
        bounds, fidelity: only `ADMM` and `reconstruct` take other than the defaults.

    >>> A = operators.PartialDCT((32, 32))
    >>> torchtv.TwIST(mu=500)(A(torchtv.phantom(32)), A).shape
    torch.Size([32, 32])
    """

    trainable, self_contained = (), True
    reviews, looks_back = every(1), False
    advice = "raise max_iter, or use IADM with automatic=True, which suits its steps to the data"

    def settings(self, problem: Problem) -> Settings:
        return {"tau": 1 / problem.data.lipschitz}

    def init(self, problem: Problem) -> TwISTState:
        u = problem.start
        residual = problem.A(u) - problem.f
        dual = problem.prior.zero_field(u)
        zero = problem.per_sample(0.0)
        return TwISTState(u, u, residual, residual, dual, zero, zero)

    def step(self, problem: Problem, state: TwISTState, mu: Tensor, tau: Tensor) -> TwISTState:
        u, before, residual, residual_before, dual, objective, recent_change = state
        layout, weighted = problem.layout, problem.data.fidelity.weighted
        # The objective of a flat image is rounding alone, and never settles.
        rounding = 8 * torch.finfo(u.dtype).eps * layout.length(u) * layout.pixels**0.5

        def moved_to(image: Tensor, misfit: Tensor) -> TwISTState:
            value = problem.prior.value(image) + mu / 2 * layout.dot(weighted(misfit), misfit)
            gain = (value - objective).abs()
            change = divide(gain * (gain > rounding), value).detach().clamp_max(0.1)
            recent = change.maximum(_FADE * recent_change)
            return TwISTState(image, u, misfit, residual, dual, value, recent)

        def two_step(older: Tensor, current: Tensor, mapped: Tensor) -> Tensor:
            return (1 - _ALPHA) * older + (_ALPHA - _BETA) * current + _BETA * mapped

        denoised, dual = _denoise(
            problem, u - tau * problem.A.H(weighted(residual)), tau / mu, dual
        )
        plain = moved_to(denoised, problem.A(denoised) - problem.f)
        bold = moved_to(
            two_step(before, u, denoised), two_step(residual_before, residual, plain.residual)
        )
        accepted = bold.objective < objective  # never at first: the state starts with zero
        return map_states(lambda a, b: torch.where(accepted, a, b), bold, plain)

    def change(self, problem: Problem, state: TwISTState, run: Run) -> Tensor:
        return state.recent_change

    def confirm(self, problem: Problem, u: Tensor, settings: Settings, met: Tensor) -> Tensor:
        return confirmed(self, problem, u, settings["mu"], met, None)

    def resume(self, problem: Problem, state: TwISTState) -> TwISTState:
        now, before = (problem.A(u) - problem.f for u in (state.image, state.before))
        return state._replace(residual=now, residual_before=before)


def _denoise(problem: Problem, v: Tensor, strength: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
    """argmin ½‖u − v‖² + strength · R(u), by accelerated projected gradients on the dual."""
    prior, ahead, sigma = problem.prior, dual, 1 / (problem.prior.squared_norm * strength)
    for k in range(_DENOISER_STEPS):
        u = v.addcmul(strength, prior.Lt(ahead), value=-1)
        previous, dual = dual, prior.project(ahead.addcmul(sigma, prior.L(u)), sigma)
        ahead = dual.lerp(previous, -k / (k + 3))
    return v.addcmul(strength, prior.Lt(dual), value=-1), dual

"""TwIST (Bioucas-Dias and Figueiredo, 2007), the paper's baseline."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.tensors import divide
from torchtv.driver.algorithm import FIRST, Run, Settings
from torchtv.driver.loop import map_states
from torchtv.driver.stopping import optimality
from torchtv.problem.problem import Problem, smooth_estimate
from torchtv.solvers.base import Solver
from torchtv.solvers.linearized import REVIEWS, first_mu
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
    mu: Tensor  # in that objective
    recent_change: Tensor  # the largest recent relative change of the objective


class TwIST(Solver):
    """Minimise Σᵢ‖Dᵢu‖ + (μ/2)‖Au − f‖² by two-step iterative shrinkage/thresholding.

        Γ(u) = TV-denoise(u − Aᵀ(Au − f)/‖A‖², with weight 1/(μ‖A‖²))
        u⁺ = (1 − α) u⁻ + (α − β) u + β Γ(u),  or Γ(u) if that would raise the objective

    `solver(f, A)` maps `(..., m)` to `(..., H, W)`. Source: Bioucas-Dias and Figueiredo, 2007.

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample. By default it
            follows from the noise, as in `reconstruct`.
        tol: as in `reconstruct`. With a given μ, a sample stops when the objective's recent
            changes are at most this share of it.
        max_iter: the most iterations.
        automatic: False makes 500 the default of μ.
        regularizer: the prior, by default `TV()`.
        bounds, fidelity: only `ADMM` and `reconstruct` take other than the defaults.

    >>> A = operators.PartialDCT((32, 32))
    >>> torchtv.TwIST(mu=500)(A(torchtv.phantom(32)), A).shape
    torch.Size([32, 32])
    """

    trainable, self_contained, looks_back = (), True, False

    @property
    def reviews(self) -> range:  # type: ignore[override]
        return REVIEWS[self.automatic]

    def settings(self, problem: Problem) -> Settings:
        """TV does not see the image's mean, which 0/1 patterns see most, so it has its own step."""
        tau, metric = 1 / problem.data.lipschitz, problem.metric
        if metric is None or not problem.prior.denoises_cheaply:
            return {"tau": tau, "mean_tau": tau}
        values = metric.flatten(2)
        mean, rest = (x.amax((1, 2)).view(tau.shape) for x in (values[..., :1], values[..., 1:]))
        gains = rest < 1
        return {"tau": tau / rest.where(gains, 1), "mean_tau": tau / mean.where(gains, 1)}

    def _course(self, problem: Problem, settings: Settings) -> Settings:
        return (
            settings | {FIRST: {"mu": first_mu(problem, settings["tau"])}}
            if self.automatic
            else settings
        )

    def _prepared(self, problem: Problem) -> Problem:
        if not self.automatic:
            return problem
        return problem.replace(x0=smooth_estimate(problem)).in_mode(
            has_metric=problem.layout.pixels > 1
        )

    def init(self, problem: Problem) -> TwISTState:
        u = problem.start
        residual = problem.A(u) - problem.f
        dual = problem.prior.zero_field(u)
        zero = problem.per_sample(0.0)
        return TwISTState(u, u, residual, residual, dual, zero, zero, zero)

    def step(
        self, problem: Problem, state: TwISTState, mu: Tensor, tau: Tensor, mean_tau: Tensor
    ) -> TwISTState:
        u, before, residual, residual_before, dual, objective, last_mu, recent_change = state
        layout, weighted = problem.layout, problem.data.fidelity.weighted
        if self.automatic:  # μ may have risen
            rise = (mu - last_mu) * (last_mu > 0) / 2
            objective = objective + rise * layout.dot(weighted(residual), residual)
        # The objective of a flat image is rounding alone, and never settles.
        rounding = 8 * torch.finfo(u.dtype).eps * layout.length(u) * layout.pixels**0.5

        def moved_to(image: Tensor, misfit: Tensor) -> TwISTState:
            value = problem.prior.value(image) + mu / 2 * layout.dot(weighted(misfit), misfit)
            gain = (value - objective).abs()
            change = divide(gain * (gain > rounding), value).detach().clamp_max(0.1)
            recent = change.maximum(_FADE * recent_change)
            return TwISTState(image, u, misfit, residual, dual, value, mu, recent)

        def two_step(older: Tensor, current: Tensor, mapped: Tensor) -> Tensor:
            return (1 - _ALPHA) * older + (_ALPHA - _BETA) * current + _BETA * mapped

        gradient = problem.A.H(weighted(residual))
        v = u - tau * gradient
        if problem.metric is not None:
            v = v + (tau - mean_tau) * gradient.mean(layout.dims[1:], keepdim=True)
        denoised, dual = _denoise(problem, v, tau / mu, dual)
        plain = moved_to(denoised, problem.A(denoised) - problem.f)
        bold = moved_to(
            two_step(before, u, denoised), two_step(residual_before, residual, plain.residual)
        )
        accepted = bold.objective < objective  # never at first: the state starts with zero
        return map_states(lambda a, b: torch.where(accepted, a, b), bold, plain)

    def change(self, problem: Problem, state: TwISTState, run: Run) -> Tensor:
        if not self.automatic:
            return state.recent_change
        u, mu = state.image, run.settings["mu"]
        return optimality(problem, mu, run.iteration, u, state.dual, u - state.before)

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

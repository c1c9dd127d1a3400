"""μ for any prior and data term, from that of plain TV and least squares on the same data."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.automatic.choosing_mu import Choice, mu_by_holding_out, mu_for_noise, mu_for_outliers
from torchtv.automatic.complete_scans import with_white_floor
from torchtv.automatic.noise import QUICK, THOROUGH, cross_validate
from torchtv.automatic.pictures import choose_for_picture, is_picture
from torchtv.common.checks import check_positive
from torchtv.common.tensors import Number
from torchtv.driver.algorithm import Algorithm
from torchtv.driver.loop import iterate
from torchtv.driver.primal_dual import PrimalDual, RoughTV
from torchtv.problem.model import Model
from torchtv.problem.problem import Problem, whitened
from torchtv.regularizers.tv import tv_like

_START_ITERATIONS = 8  # the first review of `reconstruct`, by which the aliasing has gone
_SAME_NOISE = 0.3  # in the logarithm: a gain of 1.8, whose μ would lose about half a decibel


def noise_and_mu(
    problem: Problem, noise: Number | None, thorough: bool, judge: Callable[[], Algorithm] | None
) -> Choice:
    """σ and μ per sample. The noise belongs to the data, so TV's kernels can find it for all."""
    fidelity = problem.data.fidelity
    if fidelity.robust:
        if noise is not None:
            raise ValueError(
                f"noise describes Gaussian noise; with {fidelity.request} give mu or nothing"
            )
        if thorough and judge:
            return Choice(None, mu_by_holding_out(problem, judge()))
        return Choice(None, mu_for_outliers(problem))
    plain, variance = least_squares_tv(problem), fidelity.variance()
    effort = THOROUGH if thorough else QUICK
    sigma: Any
    model = weight = explained = state = None
    if noise is not None:
        sigma = plain.layout.per_sample(noise, "noise")
        check_positive(sigma, "noise", or_zero=True)
        mu = mu_for_noise(plain, sigma)
    elif is_picture(plain):
        sigma, mu, model, weight, explained, _ = choose_for_picture(
            plain, effort, variance is not None
        )
        weight = weight if variance is None else None  # a Poisson data term weighs by itself
    else:
        sigma, mu, explained, state = cross_validate(plain, effort)
        state = state if plain is problem else None
        sigma, mu = with_white_floor(plain, sigma, mu)
    if variance is not None and noise is None and not thorough:
        # The noise of counts is known, unless the estimate shows that they have a gain.
        known = (variance * _count_size(problem.f) * problem.data.typical_weight).sqrt()
        gap = (sigma / known).log()
        # Only a picture's noise model is sure of less noise than that.
        fitted = torch.zeros_like(gap, dtype=torch.bool)
        fitted = fitted if model is None else model.growth.view(gap.shape) > 0
        counts = (known > 0) & (gap < _SAME_NOISE) & ~fitted
        sigma = torch.where(counts, known, sigma)
        mu = torch.where(counts, mu_for_noise(plain, sigma), mu)
    if plain is not problem:
        mu = mu * problem.model.regularizer.mu_factor * problem.strength / plain.strength
    return Choice(sigma, mu if variance is None else mu * variance, model, weight, explained, state)


def tv_start(problem: Problem, mu: Tensor, iterations: int = _START_ITERATIONS) -> Tensor | None:
    """A rough TV image. On its kernels, it costs less than the iterations that it saves."""
    prior, model = (
        tv_like(problem.prior, None),
        Model(problem.model.regularizer, problem.bounds),
    )
    tv = problem.replace(prior=prior, model=model, strength=prior.gain)
    if not PrimalDual.suits(tv):
        return None
    solver = RoughTV(iterations)
    return iterate(solver, tv, {"mu": mu * tv.strength / problem.strength}).state.image


def least_squares_tv(problem: Problem) -> Problem:
    """The problem with TV as its prior, and with its data whitened by the weights."""
    plain, prior = whitened(problem), problem.prior
    if prior.denoises_cheaply:
        return plain
    tv = tv_like(prior, None)
    return plain.replace(prior=tv, strength=tv.strength(plain.units.contrast))


def _count_size(f: Tensor) -> Tensor:
    """For whole numbers, the least step if it divides them all, or else 1. For others, 0."""
    steps = f.detach().sort().values.diff(prepend=torch.zeros_like(f[..., :1]))
    step = steps.masked_fill(steps <= 0, torch.inf).amin(-1, keepdim=True).nan_to_num(posinf=1)
    step = step.where((f % step == 0).all(-1, keepdim=True), 1)
    return step * (f == f.round()).all(-1, keepdim=True)

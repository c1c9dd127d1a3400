"""μ for any prior and data term, from that of plain TV and least squares on the same data."""

import torch
from torch import Tensor

from torchtv.automatic.choosing_mu import mu_by_holding_out, mu_for_noise, mu_for_outliers
from torchtv.automatic.noise import QUICK, THOROUGH, cross_validate, stated_noise
from torchtv.automatic.pictures import Choice, choose_for_picture, is_picture
from torchtv.common.devices import is_plain
from torchtv.common.tensors import root
from torchtv.driver.loop import iterate
from torchtv.driver.solver import Number
from torchtv.operators.core.masks import Weighted
from torchtv.problem.model import Model
from torchtv.problem.problem import Problem
from torchtv.regularizers.tv import tv_like
from torchtv.solvers.primal_dual import PrimalDual

_START_ITERATIONS = 8  # the first review of `reconstruct`, by which the aliasing has gone


def weighed(problem: Problem, noise: Number | None, thorough: bool) -> tuple[Problem, Tensor]:
    """The problem with what was found of its noise, and its μ."""
    choice = noise_and_mu(problem, noise, thorough)
    if choice.weight is not None and problem.prior.is_pointwise:
        problem = problem.weighted(choice.weight)
    problem.noise, problem.noise_model = choice.noise, choice.model
    return problem, choice.mu


def noise_and_mu(problem: Problem, noise: Number | None, thorough: bool) -> Choice:
    """σ and μ per sample. The noise belongs to the data, so TV's kernels can find it for all."""
    fidelity = problem.data.fidelity
    if fidelity.robust:
        if noise is not None:
            raise ValueError(
                f"noise describes Gaussian noise; with {fidelity.request} give mu or nothing"
            )
        return Choice(None, mu_by_holding_out(problem) if thorough else mu_for_outliers(problem))
    plain, variance = least_squares_tv(problem), fidelity.variance()
    # Whole numbers are counts, whose noise is known. Others have been scaled.
    counts = None if variance is None or noise is not None or thorough else _are_whole(problem.f)
    exposed = noise is None and problem.A.operator.exposes_noise(problem.layout.example)
    known = counts is not None and is_plain(counts) and counts.all()
    effort, model, weight = THOROUGH if thorough else QUICK, None, None
    estimated = thorough or (exposed and not known)
    if estimated and is_picture(plain):
        sigma, mu, model, weight = choose_for_picture(plain, effort, variance is not None)
        weight = weight if variance is None else None  # a Poisson data term weighs by itself
    elif estimated:
        sigma, mu = cross_validate(plain, effort)
    else:
        mu = mu_for_noise(plain, sigma := stated_noise(plain, noise))
    if counts is not None and variance is not None and sigma is not None:
        sigma = torch.where(counts, (variance * problem.data.typical_weight).sqrt(), sigma)
        mu = torch.where(counts, mu_for_noise(plain, sigma), mu)
    if plain is not problem:
        mu = mu * problem.model.regularizer.mu_factor * problem.strength / plain.strength
    return Choice(sigma, mu if variance is None else mu * variance, model, weight)


@torch.no_grad()
def tv_start(problem: Problem, mu: Tensor) -> Tensor | None:
    """A rough TV image. On its kernels, it costs less than the iterations that it saves."""
    prior, model = (
        tv_like(problem.prior, None),
        Model(bounds=problem.model.bounds),
    )
    tv = problem.replace(prior=prior, model=model, strength=prior.gain)
    if not PrimalDual.suits(tv):
        return None
    solver = PrimalDual(tol=0, max_iter=_START_ITERATIONS)
    return iterate(solver, tv, {"mu": mu * tv.strength / problem.strength}).state.image


def least_squares_tv(problem: Problem) -> Problem:
    """The problem with TV as its prior, and with its data whitened by the weights."""
    layout, prior, weight = problem.layout, problem.prior, problem.data.fidelity.weight
    if prior.denoises_cheaply and problem.data.is_plain:
        return problem
    tv = prior if prior.denoises_cheaply else tv_like(prior, None)
    if problem.data.is_plain:
        return problem.replace(prior=tv, strength=tv.strength(problem.units.contrast))
    f, operator = layout.unpack_measurements(problem.f), problem.A.operator
    if weight is not None:
        scale = layout.unpack_measurements(root(weight))
        f, operator = f * scale, Weighted(operator, scale)
    model = Model(problem.model.regularizer, problem.model.bounds)
    return Problem(f, operator, model).replace(prior=tv)


def _are_whole(f: Tensor) -> Tensor:
    return (f == f.round()).all(-1, keepdim=True)

"""μ for measurements that form a picture, whose flat regions show what kind of noise it has."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchtv.automatic import picture_noise
from torchtv.automatic.choosing_mu import Choice, least_noise, mu_for_noise
from torchtv.automatic.correlated_noise import level_and_noise
from torchtv.automatic.noise import Effort, Hints, cross_validate
from torchtv.common.devices import is_plain
from torchtv.driver.solution import NoiseModel
from torchtv.fidelities.squares import Squares
from torchtv.operators.imaging.pixels import Identity
from torchtv.problem.data_term import DataTerm
from torchtv.problem.problem import Problem
from torchtv.regularizers.tv import tv_like

_SMOOTHING = 5  # the side of the mean that stands in for the signal; its noise is a fifth
#: Noise may be correlated if cross-validation finds less than this share of the flat blocks'
#: density. It finds about all of white noise, and of a simulated camera's less than this.
_FOUND_SHARE = 1 / 4
#: A density beyond this many times the picture's variation is a pattern's, such as a brick wall's.
#: One simulated camera in a hundred exceeds it.
_PATTERN = 1.7


def _planes(problem: Problem) -> Tensor:
    shape = problem.layout.measurement_shape
    return problem.f.reshape(problem.layout.samples, -1, *shape[-2:])


def is_picture(problem: Problem) -> bool:
    operator = problem.A.operator
    plain = operator.traits.gives_picture and len(operator.shape) > 1
    return (
        plain and not problem.f.is_complex() and picture_noise.has_enough_blocks(_planes(problem))
    )


def choose_for_picture(whole: Problem, effort: Effort, counts: bool) -> Choice:
    """Weigh TV by the noise and estimate the error; or see where correlated noise vanishes."""
    problem = _excerpt(whole)
    layout, unit = problem.layout, least_noise(problem)
    # Cross-validation sees past a blur unaided, and a blurred scene passes for correlated noise.
    sharp = problem.A.operator.traits.direct
    with torch.no_grad():
        planes = _planes(problem).detach()
        variance = picture_noise.affine_variance(picture_noise.sample_of(planes), counts)
        known = variance.sigma.view(layout.scalar_shape) * sharp
        dithered = planes.where(variance.sigma * sharp > 0, picture_noise.dithered(planes))
        seen = (
            picture_noise.white_noise_level(picture_noise.sample_of(dithered)) if sharp else known
        )
        seen = seen.view(layout.scalar_shape)
        weight = _spread(problem, planes, variance) if sharp else None
        seen = variance.sigma.view(layout.scalar_shape) if counts and not sharp else seen
        hints = Hints(
            known.where(known > 0, seen * (seen > 2 * unit)),  # what is fainter is rounding
            known > 0,
            variance.relative(planes).reshape(problem.f.shape),
        )
    f = dithered.reshape(problem.f.shape)
    trial = problem.replace(f=f, data=DataTerm(problem.A, Squares(f, None)))
    if weight is not None:  # on the TV that stands in for the caller's prior
        tv = problem.prior
        trial.prior = tv_like(tv, weight * (1 if tv.weight is None else tv.weight))
    sigma, mu, explained, _ = cross_validate(trial, effort, hints)
    sample = picture_noise.sample_of(planes)
    if sharp and (blank := picture_noise.has_blank_background(sample)) is not None:
        # The rim of a blank background passes for fine detail, so the flat blocks decide.
        flat = picture_noise.flat_density(sample, 1).view(sigma.shape)
        blank = blank.view(sigma.shape) & ~hints.sure & (sigma > 0) & (flat > 0)
        sigma = torch.where(blank, flat / unit.detach() * unit, sigma)
        mu = torch.where(blank, mu_for_noise(problem, sigma), mu)
    with torch.no_grad():
        white = sigma.masked_fill(hints.sigma > 0, torch.inf)  # the flat blocks confirm it
        found = _correlated(problem, planes, white) if sharp else (known, known)
        found = found[0] * problem.data.gain, found[1]
        shared = found[0] * mu > problem.strength
        level, removed = (x.where(shared, unit) / unit for x in found)
    sigma = torch.where(shared, removed * unit, sigma)
    mu = torch.where(shared, problem.strength / (level * unit), mu)
    if problem is not whole:
        weight = _spread(whole, _planes(whole).detach(), variance)
        mu = torch.where(sigma > 0, mu, mu_for_noise(whole, sigma))  # blank tiles have no units
    # The line was fitted to the finest detail, which says little of correlated noise.
    growth = variance.slope.view(layout.scalar_shape) * sigma.detach().square() * ~shared
    model = NoiseModel(growth.view(layout.batch), shared.view(layout.batch))
    weight = None if weight is None else weight.masked_fill(shared, 1)
    return Choice(sigma, mu, model, weight, explained)


def _excerpt(problem: Problem) -> Problem:
    """The estimate costs ten times the denoising, and a part of a large picture serves as well."""
    layout, plain = problem.layout, problem.A.operator.traits.is_identity and problem.weight is None
    if not plain or layout.pixels <= picture_noise.MOST_PIXELS:
        return problem
    f = picture_noise.excerpt(problem.f.reshape(layout.samples, -1, *layout.shape))
    part = Problem(f.reshape(*layout.lead, *f.shape[2:]), Identity(f.shape[2:]), problem.model)
    tv = tv_like(problem.prior, None, part.prior.like)
    return part.replace(prior=tv, strength=problem.strength)


def _correlated(problem: Problem, planes: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
    """The level and σ of correlated noise; the level is 0 if the `white` noise explains all."""
    none = torch.zeros_like(white)
    if min(planes.shape[-2:]) < picture_noise.LEAST_SIDE or (
        is_plain(white) and white.isinf().all()
    ):
        return none, none
    density = picture_noise.flat_density(picture_noise.sample_of(planes), 2).view(white.shape)
    variation = planes.var((2, 3)).mean(1).sqrt().view(white.shape)
    unexplained = (white < _FOUND_SHARE * density) & (density < _PATTERN * variation)
    if is_plain(planes) and not unexplained.any():
        return none, none
    images = picture_noise.excerpt(planes.view(len(planes), -1, *problem.layout.shape))
    level, sigma = level_and_noise(images, problem.prior.grid, density.where(unexplained, 1))
    return level.where(unexplained, 0), sigma


def _spread(problem: Problem, planes: Tensor, variance: picture_noise.Variance) -> Tensor | None:
    """The noise's strength at each pixel, over σ; None if it is the same everywhere."""
    if is_plain(planes) and not variance.slope.any():
        return None
    signal = avg_pool2d(planes, _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)
    relative = variance.relative(signal).view(problem.layout.samples, -1, *problem.layout.shape)
    return relative.mean(1, keepdim=True).sqrt()

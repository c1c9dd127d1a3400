"""μ for measurements that form a picture, whose flat regions show what kind of noise it has."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchtv._devices import is_plain
from torchtv.automatic import picture_noise
from torchtv.automatic.choosing_mu import least_noise, mu_for_noise
from torchtv.automatic.noise import Effort, Hints, cross_validate
from torchtv.driver.solution import NoiseModel
from torchtv.fidelities.squares import Squares
from torchtv.operators.imaging.blur import Blur
from torchtv.operators.imaging.pixels import Identity
from torchtv.problem.data_term import DataTerm
from torchtv.problem.problem import Problem
from torchtv.regularizers.tv import TVPrior

_SMOOTHING = 5  # the side of the mean that stands in for the signal; its noise is a fifth
#: Times the level of correlated noise: between the best for textured and for smooth scenes.
_CORRELATED = 1.6
#: Noise is correlated if cross-validation finds less than this share of its level. It finds about
#: all of white noise, and about none of a camera's.
_FOUND_SHARE = 1 / 3


class Choice(NamedTuple):
    noise: Tensor | None
    mu: Tensor
    model: NoiseModel | None = None
    #: For the prior: the noise's strength at each pixel, over its mean.
    weight: Tensor | None = None


def _planes(problem: Problem) -> Tensor:
    shape = problem.layout.measurement_shape
    return problem.f.reshape(problem.layout.samples, -1, *shape[-2:])


def is_picture(problem: Problem) -> bool:
    operator = problem.A.operator
    plain = isinstance(operator, Identity | Blur) and len(operator.shape) > 1
    return (
        plain and not problem.f.is_complex() and picture_noise.has_enough_blocks(_planes(problem))
    )


def choose_for_picture(problem: Problem, effort: Effort, counts: bool) -> Choice:
    """Weigh TV by the noise and estimate the error; or, if it is correlated, go by its level."""
    layout, unit = problem.layout, least_noise(problem)
    # Cross-validation sees past a blur unaided, and a blurred scene passes for correlated noise.
    sharp = isinstance(problem.A.operator, Identity)
    with torch.no_grad():
        planes = _planes(problem).detach()
        variance = picture_noise.affine_variance(picture_noise.middle_of(planes), counts)
        known = variance.sigma.view(layout.scalar_shape) * sharp
        untied = planes.where(variance.sigma * sharp > 0, picture_noise.dithered(planes))
        seen, correlated = _levels(problem, planes, untied) if sharp else (known, known)
        weight = _spread(problem, planes, variance) if sharp else None
        hints = Hints(
            known.where(known > 0, seen * (seen > 2 * unit)),  # what is fainter is rounding
            known > 0,
            variance.relative(planes).reshape(problem.f.shape),
        )
    f = untied.reshape(problem.f.shape)
    trial = problem.replace(f=f, data=DataTerm(problem.A, Squares(f, None)))
    if weight is not None:  # on the TV that stands in for the caller's prior
        tv = problem.prior
        trial.prior = TVPrior(tv.like, weight * (1 if tv.weight is None else tv.weight), tv.grid)
    sigma, mu = cross_validate(trial, effort, hints)
    shared = sigma < _FOUND_SHARE * correlated
    sigma = torch.where(shared, correlated / unit.detach() * unit, sigma)
    mu = torch.where(shared, mu_for_noise(problem, _CORRELATED * sigma), mu)
    # The line was fitted to the finest detail, which says little of correlated noise.
    growth = variance.slope.view(layout.scalar_shape) * sigma.detach().square() * ~shared
    model = NoiseModel(growth.view(layout.batch), shared.view(layout.batch))
    return Choice(sigma, mu, model, None if weight is None else weight.masked_fill(shared, 1))


def _levels(problem: Problem, planes: Tensor, untied: Tensor) -> tuple[Tensor, Tensor]:
    """Those of white and of correlated noise."""
    in_colour, shape = problem.layout.channels == 3 == planes.shape[1], problem.layout.scalar_shape
    white = picture_noise.white_noise_level(picture_noise.middle_of(untied))
    correlated = picture_noise.correlated_level(picture_noise.middle_of(planes), in_colour)
    return white.view(shape), correlated.view(shape)


def _spread(problem: Problem, planes: Tensor, variance: picture_noise.Variance) -> Tensor | None:
    """The noise's strength at each pixel, over σ; None if it is the same everywhere."""
    if is_plain(planes) and not variance.slope.any():
        return None
    signal = avg_pool2d(planes, _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)
    relative = variance.relative(signal).view(problem.layout.samples, -1, *problem.layout.shape)
    return relative.mean(1, keepdim=True).sqrt()

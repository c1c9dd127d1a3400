"""μ for measurements that form a picture, whose flat regions show what kind of noise it has."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchtv._devices import is_plain
from torchtv.automatic import picture_noise
from torchtv.automatic.choosing_mu import least_noise, mu_for_noise
from torchtv.automatic.noise import Effort, cross_validate
from torchtv.driver.solution import NoiseModel
from torchtv.fidelities.squares import Squares
from torchtv.operators.imaging.blur import Blur
from torchtv.operators.imaging.pixels import Identity
from torchtv.problem.data_term import DataTerm
from torchtv.problem.problem import Problem

_SMOOTHING = 5  # the side of the mean that stands in for the signal; its noise is a fifth
#: Times the level of correlated noise: between the best for textured and for smooth scenes.
_CORRELATED = 1.25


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
    """Even out the noise, and cross-validate; or, if it is correlated, go by its level."""
    layout, unit = problem.layout, least_noise(problem)
    with torch.no_grad():
        planes = _planes(problem).detach()
        find = picture_noise.photon_variance if counts else picture_noise.affine_variance
        variance = find(picture_noise.middle_of(planes))
        even = variance.stabilised(picture_noise.dithered(planes))
        in_colour = layout.channels == 3 == planes.shape[1]
        white = picture_noise.white_noise_level(picture_noise.middle_of(even))
        correlated = picture_noise.correlated_level(picture_noise.middle_of(planes), in_colour)
        white, correlated = white.view(layout.scalar_shape), correlated.view(layout.scalar_shape)
        white = white * (white > 2 * unit)  # what is fainter is rounding
        f, relative = even.reshape(problem.f.shape), correlated / unit
    evened = problem.replace(f=f, data=DataTerm(problem.A, Squares(f, None)))
    sharp = isinstance(problem.A.operator, Identity)  # cross-validation sees past a blur unaided
    sigma, mu = cross_validate(evened, effort, white if sharp else None)
    shared = (correlated > sigma) & sharp  # a blurred scene would pass for correlated noise
    sigma = torch.where(shared, relative * unit, sigma)
    mu = torch.where(shared, mu_for_noise(problem, _CORRELATED * sigma), mu)
    # The line was fitted to the finest detail, which says little of correlated noise.
    variance = variance._replace(slope=variance.slope * ~shared.view(-1, 1, 1, 1))
    growth = variance.slope.view(layout.scalar_shape) * sigma.detach().square()
    model = NoiseModel(growth.view(layout.batch), shared.view(layout.batch))
    if not sharp or (is_plain(growth) and not growth.any()):
        return Choice(sigma, mu, model)
    signal = avg_pool2d(planes, _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)
    spread = variance.relative(signal).view(layout.samples, -1, *layout.shape)
    return Choice(sigma, mu, model, spread.mean(1, keepdim=True).sqrt())

"""The noise of a complete scan, read from its image.

Cross-validation takes the errors of different readings to be unrelated. A drifting lamp, or a
filter that quietens the edges of the field, relates them, and hides the white noise beside them.
"""

import torch
from torch import Tensor

from torchtv.automatic.choosing_mu import least_noise, mu_for_noise
from torchtv.common.devices import is_plain
from torchtv.common.tensors import GAUSSIAN_MEDIAN, median
from torchtv.problem.problem import Problem, first_estimate

_COMPLETE = 0.95  # the sampling ratio from which the first estimate has no aliasing to speak of
_WHITE = 1.5  # binned by 2, white noise keeps its root density, and a scene doubles its own
_MISSED = 0.8  # of that level; the two estimates of white noise are closer than this
_LEAST_SIDE = 32  # whose middle half has enough pixels to tell


def with_white_floor(problem: Problem, sigma: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    """σ and μ, after the image's own white noise if cross-validation has missed much of it."""
    layout, units = problem.layout, problem.units
    complete = units.sampling_ratio >= _COMPLETE
    if len(layout.shape) < 2 or min(layout.shape[-2:]) < _LEAST_SIDE:
        return sigma, mu
    if is_plain(complete) and not complete.any():
        return sigma, mu
    unit = least_noise(problem)
    with torch.no_grad():
        u, (height, width) = first_estimate(problem.replace(x0=None)), layout.shape[-2:]
        middle = u[..., height // 4 : -height // 4, width // 4 : -width // 4]
        level = _white_level(u).maximum(_white_level(middle)).view(sigma.shape)
        level = level * (units.curvature * (1 + layout.complex)).sqrt()
        missed, level = complete & (sigma < _MISSED * level) & (level > unit), level / unit
    sigma = torch.where(missed, level * unit, sigma)
    return sigma, torch.where(missed, mu_for_noise(problem, sigma), mu)


def _white_level(u: Tensor) -> Tensor:
    """That of the finest diagonal details, or 0 if those of twice the size are much stronger."""

    def level(x: Tensor, step: int) -> Tensor:
        x = x[..., step:, :] - x[..., :-step, :]
        return median((x[..., step:] - x[..., :-step]).abs().flatten(1)) / (2 * GAUSSIAN_MEDIAN)

    rows = u[..., 1:, :] + u[..., :-1, :]
    fine, coarse = level(u, 1), level((rows[..., 1:] + rows[..., :-1]) / 2, 2)
    return fine * (coarse <= _WHITE * fine)

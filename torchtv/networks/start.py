"""The TV image from which a network that has learned from photographs starts."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.automatic.weighing import least_squares_tv
from torchtv.common.devices import is_plain
from torchtv.networks.inputs import normalised
from torchtv.networks.layers import tv_solution
from torchtv.problem.problem import Problem, whitened

_ITERATIONS = 40  # a ratio of 1% needs that many to settle, and so do nearly noise-free drawings
_SLOWER = 1.3  # with no exact data step, as in CT, a hot pixel needs so many times as many
#: A point stands out by so many mean slopes, as few pixels of a photograph do; and by so many of
#: the slopes beside it, as the top of a smooth bead does not.
_POINT, _SMOOTH = 12.0, 1.0


def started(problem: Problem, sigma: Tensor) -> tuple[Problem, Tensor]:
    """The problem with that start, less its point sources; and those.

    Stars and hot pixels are far outside what the filters have seen, and would set the scale of
    every threshold. TV finds them well, so they leave the readings and return after the last layer.
    """
    problem = whitened(problem)
    plain, restore = normalised(problem, balance=False)
    iterations = round(_ITERATIONS * (_SLOWER if plain.data.exact_step is None else 1))
    start = restore(tv_solution(least_squares_tv(plain), sigma, iterations))
    points = _points(problem, start)
    if is_plain(points) and not points.any():
        return problem.replace(x0=start), points
    f = problem.layout.unpack_measurements(problem.f - problem.A(points))
    return problem.with_data(f, problem.A.operator, start - points), points


def slopes(problem: Problem, u: Tensor) -> Tensor:
    """The length of the gradient at each pixel."""
    grid = problem.prior.grid._replace(neumann=True, coupled=True)
    return grid.lengths(grid.D(u))[0]


def _points(problem: Problem, u: Tensor) -> Tensor:
    """What is too thin to hold 2 × 2 pixels, and far brighter or darker than its surroundings."""
    thin = _top_hat(u) - _top_hat(-u)
    rest = slopes(problem, u - thin)
    nearby = _over_squares(torch.maximum, _over_squares(torch.maximum, rest, 1), -1)
    usual = _POINT * rest.mean(problem.layout.dims, True) + _SMOOTH * nearby
    return thin * (thin.abs() / (usual + torch.finfo(u.dtype).tiny ** 0.25) - 1).clamp(0, 1)


def _top_hat(u: Tensor) -> Tensor:
    return u - _over_squares(torch.maximum, _over_squares(torch.minimum, u, 1), -1)


def _over_squares(choose: Callable[[Tensor, Tensor], Tensor], u: Tensor, shift: int) -> Tensor:
    u = choose(u, u.roll(shift, -1))
    return choose(u, u.roll(shift, -2))

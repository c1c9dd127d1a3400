"""A prior that was learned from photographs can spoil a drawing, which TV recovers exactly.

So where an image is unlike a photograph, some readings are hidden from both, and the result is the
blend of the two that predicts those best.
"""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torchtv.automatic.choosing_mu import held_out, mu_for_noise
from torchtv.automatic.posing import Posed
from torchtv.automatic.weighing import least_squares_tv
from torchtv.common.devices import may_wait
from torchtv.common.tensors import divide, full_precision, generator
from torchtv.driver.loop import iterate
from torchtv.driver.primal_dual import PrimalDual
from torchtv.driver.stopping import default_tol
from torchtv.operators.masks import Weighted
from torchtv.problem.problem import Problem, whitened
from torchtv.regularizers.prior import prior_of
from torchtv.regularizers.tv import TV

_HELD_OUT = 0.06  # enough to fit one number, and too few to change which method is better
#: From 10% of a DCT or more, crops of BSD400 have an `_evenness` of at least 0.35.
_EVEN = 0.3
_SIGNIFICANT = 2.0  # standard errors, by which the blend must differ from either method
_MOST_ITERATIONS = 2000


def judged(
    posed: Posed, start: Tensor, image: Tensor, network: Callable[[Posed], Tensor]
) -> Tensor:
    """The network's `image`, or its blend with TV's. A trace cannot ask, and keeps the first."""
    problem = posed.problem
    if not may_wait(image) or not (doubtful := _evenness(problem, start) < _EVEN).any():
        return image
    with torch.no_grad():
        wraps = _wraps(problem, start)
        share = _network_share(posed, network, wraps).masked_fill(~doubtful, 1)
    if (share == 1).all():
        return image
    return torch.where(share == 1, image, _tv(problem, posed.sigma, wraps).lerp(image, share))


def _evenness(problem: Problem, u: Tensor) -> Tensor:
    """The typical slope over the mean slope. It is small if a few pixels hold all the slopes."""
    grid = problem.prior.grid._replace(neumann=True)
    slopes, dims = grid.lengths(grid.D(u.detach())).sum(0), problem.layout.dims
    return divide(slopes.sqrt().mean(dims, keepdim=True).square(), slopes.mean(dims, keepdim=True))


def _network_share(posed: Posed, network: Callable[[Posed], Tensor], wraps: Tensor) -> Tensor:
    whole = whitened(posed.problem)
    layout, held = whole.layout, held_out(whole, _HELD_OUT, generator(0))
    kept = layout.unpack_measurements(~held)
    rest = whole.with_data(
        layout.unpack_measurements(whole.f) * kept, Weighted(whole.A.operator, kept), None
    )
    tv = _tv(rest, posed.sigma, wraps)
    change = whole.A(network(posed._replace(problem=rest)) - tv) * held
    missed = (whole.f - whole.A(tv)) * held
    share = divide(layout.dot(missed, change), size := layout.dot(change, change))
    error = divide(layout.length((missed - share * change).abs() * change.abs()), size)
    margin = _SIGNIFICANT * error
    return torch.where((size > 0) & (share + margin < 1), (share - margin).relu(), 1)


def _wraps(problem: Problem, u: Tensor) -> Tensor:
    """Whether opposite edges are as alike as neighbours are, as around an object on black."""
    grids = (problem.prior.grid._replace(neumann=x) for x in (True, False))
    inner, whole = (x.lengths(x.D(u)).sum(0).sum(problem.layout.dims, True) for x in grids)
    return whole < inner * (1 + 1 / min(problem.layout.shape))


def _tv(problem: Problem, sigma: Tensor, wraps: Tensor) -> Tensor:
    def solved(boundary: Literal["periodic", "neumann"]) -> Tensor:
        tv = TV(boundary=boundary, channels=None)
        prior = prior_of(tv, problem.prior.like, problem.weight, problem.layout.complex)
        plain = least_squares_tv(problem).replace(x0=None, prior=prior)
        solver = PrimalDual(tol=default_tol(plain.layout.shape), max_iter=_MOST_ITERATIONS)
        return iterate(solver, plain, {"mu": mu_for_noise(plain, sigma)}).state.image

    with full_precision(problem.f):
        if wraps.all() or not wraps.any():
            return solved("periodic" if wraps.all() else "neumann")
        return torch.where(wraps, solved("periodic"), solved("neumann"))

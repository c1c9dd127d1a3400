"""What an automatic `Unrolled` reads from its data: units, noise and the kind of operator."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.tensors import divide, hypot
from torchtv.networks.layers import LEAST_NOISE
from torchtv.problem.problem import Problem
from torchtv.regularizers.tv import tv_like

#: How many `of_data` and `of_image` give.
OF_DATA, OF_IMAGE = 3, 6
# These only centre and scale the features: noise starts to matter at 2% of the contrast,
# a quarter is a usual ratio, and beyond the limits of the training set a feature stays as it is.
_FAINT_NOISE, _USUAL_RATIO = 0.02, 0.25
_LIMITS = ((1.0, 100.0), (0.2, 4.0), (0.1, 1.0))
_LOOSEST_METRIC = 0.01
_LAST_DAMPING = 0.01  # times A's squared gain


class Features(NamedTuple):
    #: Logarithms of order one, along dimension 0.
    values: Tensor
    #: What the solver's μ and β are divided by.
    units: dict[str, Tensor]
    #: That of the last data step, before training.
    damping: Tensor
    coherence: Tensor | None = None


def of_data(problem: Problem, sigma: Tensor) -> Features:
    """The noise, the sampling ratio and A's typical gain, for a contrast of 1 and ‖A‖ = 1."""
    _, contrast, curvature, ratio, _ = problem.units
    noise = sigma / (_FAINT_NOISE * contrast * curvature.sqrt())
    raw = (1 + noise.square()).sqrt(), ratio / _USUAL_RATIO, curvature / problem.data.lipschitz
    values = torch.stack([x.clamp(*limits) for x, limits in zip(raw, _LIMITS)]).log() / 2
    units = {"mu": contrast * problem.data.lipschitz, "beta": contrast}
    return Features(values, units, _LAST_DAMPING * problem.A.gain.square())


class Start(NamedTuple):
    """A TV solution's mean slope and noise, and its error, which is about half of either."""

    slope: Tensor
    noise: Tensor
    error: Tensor

    @classmethod
    def of(cls, problem: Problem, sigma: Tensor) -> "Start":
        layout, units = problem.layout, problem.units
        total = tv_like(problem.prior, None).value(problem.start)
        slope, noise = total * layout.planes**0.5 / layout.pixels, sigma / units.curvature.sqrt()
        return cls(slope, noise, hypot(slope + LEAST_NOISE * units.contrast, noise) / 2)


def of_image(problem: Problem, sigma: Tensor, start: Start, coherence: Tensor | None) -> Features:
    """For a network that refines a TV solution.

    The data weigh as much against the prior as their precision does against that of the start, but
    no more than a step in the metric can bear.
    """
    layout, (_, contrast, curvature, ratio, _) = problem.layout, problem.units
    slope, noise, error = start
    typical = torch.ones_like(error)
    if problem.metric is not None:
        typical = problem.metric.log().mean(layout.dims, True).exp().clamp(_LOOSEST_METRIC, 1.0)
    variance = (sigma / error).square() / problem.data.lipschitz
    raw = (
        (noise / error + 0.03).log() / 2 + 1,
        noise / error - 0.5,
        (ratio / _USUAL_RATIO).log() / 1.5,
        (curvature / problem.data.lipschitz).clamp_min(0.01).log() / 2 + 0.3,
        typical.log() / 2 + 0.7 - (0 if coherence is None else 2 * coherence),
        ((slope / contrast).clamp(0.01, 3.0).log() + 1) / 1.5,
    )
    units = {"mu": error * problem.data.lipschitz * (typical + variance / 2), "beta": error}
    damping = _LAST_DAMPING * problem.A.gain.square() / 10 + 8 * (sigma / error).square()
    return Features(torch.stack(raw), units, damping, coherence)


def coherence(problem: Problem) -> Tensor:
    """0 if A sees no more of the start than random rows would, or has a metric; 1 if it sees all.

    It starts to rise half way between the two, far from what chance gives.
    """
    layout, data, u = problem.layout, problem.data, problem.start.detach()
    flat = u.mean(layout.dims, keepdim=True).expand_as(u)
    seen = layout.dot(u - flat, data.gradient(u) - data.gradient(flat)) / data.lipschitz
    missed = 1 - divide(seen, layout.dot(u - flat, u - flat))
    by_chance = (1 - problem.units.sampling_ratio).relu()
    share = divide(by_chance - 2 * missed, by_chance).clamp(0, 1).detach()
    if problem.metric is None:
        return share
    return share * (problem.metric == 1).flatten(1).all(1).view(share.shape)

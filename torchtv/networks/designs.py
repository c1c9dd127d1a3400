"""The three ways in which `Unrolled` sets its layers' parameters.

A design adds its parameters to the network itself, under the keys that stored weights have.
"""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from torchtv.automatic.posing import Inputs, Needs, Posed, pose
from torchtv.automatic.weighing import least_squares_tv, tv_start
from torchtv.common.tensors import pad_dims
from torchtv.driver.algorithm import Run, Settings
from torchtv.driver.continuation import Course, push, still_to_rise
from torchtv.driver.loop import first_settings, scheduled
from torchtv.networks import features
from torchtv.networks.base import Channels
from torchtv.networks.inputs import (
    Map,
    enveloped,
    has_raw_rows,
    is_colour,
    normalised,
    unchanged,
)
from torchtv.networks.layers import LOG_LIMIT, data_step, tv_solution, within_bounds
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.model import Model
from torchtv.problem.problem import Problem, smooth_estimate
from torchtv.solvers.base import Solver

if TYPE_CHECKING:
    from torchtv.networks.unrolled import Unrolled

_TYPICAL_ERROR = 0.1  # of the contrast, as that of TV from a quarter of the readings
_RAW_ITERATIONS = 6  # of TV before raw patterns; with half as many, sharp edges lose decibels
_EMBEDDING = 12  # numbers that a refining network makes of its features


class Layers(NamedTuple):
    """What a design makes of a problem. Tensors have the layers first."""

    problem: Problem
    settings: Settings
    finish: Map = unchanged
    restore: Map = unchanged
    momentum: Tensor | None = None
    #: The factors on the solver's multiplier.
    fading: Tensor | None = None


class Gains:
    """Trained factors on the values that the solver would use."""

    name = "gains"
    refines_tv = False
    #: The parameters and modules that it adds.
    parts: tuple[str, ...] = ()

    def build(self, net: "Unrolled") -> None:
        pass

    def solver(self, given: Solver) -> Solver:
        return given

    def takes_noise(self, solver: Solver) -> bool:
        return solver.takes_noise

    def pose(
        self,
        solver: Solver,
        f: Tensor,
        A: OperatorLike,
        model: Model,
        channels: Channels,
        training: bool,
        inputs: Inputs,
    ) -> Posed:
        return solver._pose(f, A, model, training, **inputs)

    def layers(self, net: "Unrolled", solver: Solver, posed: Posed) -> Layers:
        problem = posed.problem.in_mode(steps=net.layers)
        mu, count, momentum = posed.choice.mu, net.layers, None
        if solver.automatic and solver._has_metric and has_raw_rows(problem):
            step = _TYPICAL_ERROR * problem.units.contrast / problem.strength
            problem = problem.replace(x0=tv_start(problem, mu, _RAW_ITERATIONS))
            problem = enveloped(problem, (mu * step).rsqrt())
        values, course = solver_values(solver, problem, mu, count)
        if course is not None:
            values |= course.values(
                values, by_layer([still_to_rise(k, count) for k in range(count)], mu)
            )
            if course.momentum is not None:  # it follows each layer but the last
                momentum = course.momentum.minimum(by_layer([*map(push, range(1, count)), 0], mu))
        return Layers(problem, net._gained(problem, values, None), momentum=momentum)


class Tuned(Gains):
    """The gains follow the noise, the sampling ratio and A's conditioning.

    The solver's μ and β refer to a contrast of 1 and ‖A‖ = 1. The layers start from a smooth image,
    and a data step follows them.
    """

    name = "tuned"
    parts: tuple[str, ...] = ("sensitivity", "last_damping")
    #: The first threshold is then a tenth of the contrast.
    first_values: tuple[float, float] = (15.0, 10.0)
    _features, _unit = features.OF_DATA, 1.0

    def build(self, net: "Unrolled") -> None:
        shape = len(net.trained), 1 if net.shared else net.layers, self._features
        #: How the logarithms follow the features; the last damping's starts with a constant.
        net.sensitivity = nn.Parameter(torch.zeros(shape))
        net.last_damping = nn.Parameter(torch.zeros(1 + self._features))

    def solver(self, given: Solver) -> Solver:
        """Its own values stand in for those that would come from the data, and the metric stays."""
        if not given.automatic:
            return given
        config, values = given.config(), dict(zip(("mu", "beta"), self.first_values))
        own = {k: values[k] for k in given._constants if k in values and config[k] is None}
        return given._with(**own, automatic=None, precondition=given._has_metric)

    def takes_noise(self, solver: Solver) -> bool:
        return True

    def pose(
        self,
        solver: Solver,
        f: Tensor,
        A: OperatorLike,
        model: Model,
        channels: Channels,
        training: bool,
        inputs: Inputs,
    ) -> Posed:
        if model.fidelity != "l2":
            raise ValueError(
                f"this network ends with least squares, and takes no fidelity={model.fidelity!r}"
            )
        R = model.regularizer
        if channels is None and R._knows_colour and is_colour(channels, A, f):
            model = Model(R.with_options(channels="coupled"), model.bounds)
        return pose(f, A, model, Needs(noise_only=True, no_search=training), **inputs)

    def layers(self, net: "Unrolled", solver: Solver, posed: Posed) -> Layers:
        given = posed.problem.in_mode(steps=net.layers, has_metric=solver._has_metric)
        problem, restore = self._normalised(given)
        problem, seen = self._read(net, problem, given, posed.sigma)
        mu = problem.layout.per_sample(solver.mu, "mu")
        values, config = solver_values(solver, problem, mu, net.layers)[0], solver.config()
        values |= {k: values[k] / x for k, x in seen.units.items() if config.get(k) is not None}
        logs = _combined(net.sensitivity, seen.values) * self._unit
        gain = self._affine(net.last_damping, seen.values).clamp(-LOG_LIMIT, LOG_LIMIT).exp()

        def finish(u: Tensor) -> Tensor:
            return within_bounds(problem, data_step(problem, u, seen.damping * gain))

        settings = net._gained(problem, values, logs)
        if "tau" in settings and seen.coherence is not None:
            # Momentum on steps of 2/‖A‖² is stable only if A spreads the error; else they halve.
            settings["tau"] = settings["tau"] / (1 + seen.coherence)
        return Layers(problem, settings, finish, restore, *self._carried(net, seen.values))

    def _normalised(self, problem: Problem) -> tuple[Problem, Map]:
        return normalised(problem)

    def _evened(self, problem: Problem, given: Problem, noise_over_error: Tensor) -> Problem:
        """The units stay those of the balanced rows, which no block's mean dominates."""
        if not has_raw_rows(given):
            return problem
        plain, _ = normalised(given, balance=False)[0], problem.units
        return enveloped(problem.replace(A=plain.A, f=plain.f, data=plain.data), noise_over_error)

    def _read(
        self, net: "Unrolled", problem: Problem, given: Problem, sigma: Tensor
    ) -> tuple[Problem, features.Features]:
        """The problem with its start, and what the gains follow."""
        R = problem.model.regularizer
        if R._knows_colour and R.channels == "coupled" and problem.x0 is None:  # trained on grey
            start = tv_solution(least_squares_tv(problem), sigma)
        else:
            start = smooth_estimate(problem)
        problem = self._evened(
            problem.replace(x0=start), given, sigma / (_TYPICAL_ERROR * problem.units.contrast)
        )
        return problem, features.of_data(problem, sigma)

    def _carried(self, net: "Unrolled", values: Tensor) -> tuple[Tensor | None, Tensor | None]:
        return None, None

    def _affine(self, weights: Tensor, values: Tensor) -> Tensor:
        constant = pad_dims(weights[..., 0].to(values.dtype), values.ndim - 1)
        return constant + _combined(weights[..., 1:], values) * self._unit


class Refining(Tuned):
    """It starts from TV's image. A small network reads that, and also sets the momentum."""

    name, refines_tv = "refining", True
    parts = (*Tuned.parts, "reader", "carry")
    #: The first threshold is then a quarter of the start's error, and the shift 1.
    first_values = (6.4, 4.0)
    # An optimiser moves all sensitivities at once, so the many of an embedding count less.
    _features, _unit = _EMBEDDING, _EMBEDDING**-0.5

    def build(self, net: "Unrolled") -> None:
        super().build(net)
        net.reader = nn.Linear(features.OF_IMAGE, _EMBEDDING)
        #: A constant and a sensitivity for the momentum, and for the logit of λ's factor.
        rows = 1 + (net.solver._faded is not None)
        net.carry = nn.Parameter(torch.zeros(rows, 1 if net.shared else net.layers, 1 + _EMBEDDING))

    def _read(
        self, net: "Unrolled", problem: Problem, given: Problem, sigma: Tensor
    ) -> tuple[Problem, features.Features]:
        quality = features.Start.of(problem, sigma)
        problem = self._evened(problem, given, sigma / quality.error)
        seen = features.of_image(problem, sigma, quality, self._coherence(problem))
        weight, bias = (x.to(sigma.dtype) for x in (net.reader.weight, net.reader.bias))
        values = (_combined(weight, seen.values) + pad_dims(bias, sigma.ndim)).tanh()
        return problem, seen._replace(values=values)

    def _coherence(self, problem: Problem) -> Tensor | None:
        return features.coherence(problem) if problem.A.operator.traits.raw_patterns else None

    def _carried(self, net: "Unrolled", values: Tensor) -> tuple[Tensor | None, Tensor | None]:
        rows = self._affine(net.carry, values).expand(-1, net.layers, *[-1] * (values.ndim - 1))
        return rows[0] / 4, rows[1].sigmoid() if len(rows) > 1 else None


def solver_values(
    solver: Solver, problem: Problem, mu: Tensor, layers: int
) -> tuple[Settings, Course | None]:
    """The solver's settings for all layers at once, and its course."""
    settings = first_settings(solver, problem, mu)
    rows = [Run(scheduled(problem, settings, k)).arguments() for k in range(layers)]
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}, Course.of(settings)


def by_layer(values: list[float], like: Tensor) -> Tensor:
    return torch.stack([like.new_full([1] * like.ndim, x) for x in values])


def _combined(weights: Tensor, values: Tensor) -> Tensor:
    """Sums over the last dimension of `weights` and the first of `values`."""
    return (pad_dims(weights.to(values.dtype), values.ndim - 1) * values).sum(-values.ndim)

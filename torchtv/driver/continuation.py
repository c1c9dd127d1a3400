"""What speeds up an automatic run: raising μ to its value, and momentum.

A linearised step moves what A does not see by about τ/μ, so a large μ alone would be slow. A small
one settles soon, and each larger one then has only a little way to go.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.devices import is_plain
from torchtv.driver.algorithm import FIRST, MOMENTUM, MOST_RISE, Settings, State
from torchtv.problem.problem import Problem

# `python -m benchmarks.solvers automatic` tests these. They change no minimiser.
_LONGEST = 150  # iterations of rise and momentum in a run of fixed length; more gain little
#: μ doubles in a review if a step is this share of the one that the prior alone would cause.
_SETTLED = 0.005
_SLOWEST, _FASTEST = 1.13, 2.0  # factors on μ in a review
#: A multiplier sums what momentum overshoots, so the two swing together. More than this grows
#: within a rise, and after the rise there is none.
_STEADY = 0.92
_FOLLOWED = 1.4  # the factor on μ in a step that what A does not see can still follow


def most_rise(problem: Problem, steps: int) -> Tensor:
    """The logarithm of the factor by which a chosen μ may rise in a run of fixed length.

    A short run is left with more error than faint noise causes. So its values must not depend on
    that noise, or gains that were trained at one level would fail at another.
    """
    return steps * math.log(_FOLLOWED) - (1 - problem.units.sampling_ratio.detach()).log()


def still_to_rise(index: int, steps: int) -> float:
    """The share of the rise that is left at this step of a run, whose last tenth has none.

    It starts slowly, since the image moves furthest while μ is small.
    """
    return max(1 - (index / max(min(_LONGEST, steps * 9 // 10), 1)) ** 2, 0.0)


def push(index: int) -> float:
    """Nesterov's momentum before this step of a run of fixed length."""
    return min(index / (index + 3), _STEADY) * (index < _LONGEST)


class Course(NamedTuple):
    """Each of its settings rises geometrically, from its share of its value."""

    shares: Settings
    #: The most momentum that the steps bear, for each sample; None for none.
    momentum: Tensor | None
    #: The share of the rise that the run has time for; None for all of it.
    reach: Tensor | None

    @classmethod
    def of(cls, settings: Settings) -> "Course | None":
        if FIRST not in settings:
            return None
        shares = {k: (x / settings[k]).clamp_max(1) for k, x in settings[FIRST].items()}
        most = settings.get(MOST_RISE)
        reach = None if most is None else most / most.maximum(-shares["mu"].log())
        return cls(shares, settings.get(MOMENTUM), reach)

    def values(self, settings: Settings, left: Tensor | float) -> Settings:
        """With this share of the rise still to come."""
        left = left if self.reach is None else 1 - (1 - left) * self.reach
        return {name: settings[name] * x**left for name, x in self.shares.items()}


class Pace:
    """Where a run stands on its course."""

    def __init__(
        self, problem: Problem, course: Course, settings: Settings, has_multiplier: bool
    ) -> None:
        self.has_multiplier = has_multiplier
        self.problem, self.course, self.settings = problem, course, settings
        self.ratio = torch.stack(list(course.shares.values())).amin(0)
        #: The share of the rise that is still to come.
        self.left = (self.ratio < 1).to(self.ratio.dtype)
        self.values, self.is_rising = course.values(settings, 1.0), True
        self.age = torch.zeros_like(self.ratio)  # of the momentum, in steps
        self.pull: Tensor | None = None  # towards the image before: minus the momentum
        self.before = self.ahead = self.last = problem.start

    def moved(self, state: State, index: int) -> State:
        """The state from which the step of this index starts."""
        if (steps := self.problem.steps) is not None:
            if index and still_to_rise(index - 1, steps):
                self.values = self.course.values(self.settings, still_to_rise(index, steps))
            if self.course.momentum is not None and push(index) != push(max(index - 1, 0)):
                self.pull = -self.course.momentum.clamp_max(push(index))
        self.before, self.last = self.last, state.image
        self.ahead = self.last if self.pull is None else self.last.lerp(self.before, self.pull)
        return state if self.pull is None else state._replace(image=self.ahead)

    def review(self, u: Tensor, period: int) -> None:
        """μ rises as fast as the image follows. Momentum starts anew where it leads uphill."""
        was_rising = self.is_rising
        with torch.no_grad():
            self._review(u, period)
        if was_rising:  # gradients must reach the settings
            self.values = self.course.values(self.settings, self.left)

    def _review(self, u: Tensor, period: int) -> None:
        layout, step = self.problem.layout, u - self.ahead
        if self.course.momentum is not None:
            self.age = (self.age + period) * (layout.dot(step, u - self.last) >= 0)
            self.pull = -self.course.momentum.minimum((self.age + 1) / (self.age + 4))
            if self.has_multiplier:
                self.pull = (self.pull * (self.left > 0)).clamp_min(-_STEADY)
        if self.is_rising:  # at first the prior moves the image by about its contrast
            free = self.problem.units.contrast * layout.pixels**0.5 * self.ratio ** (1 - self.left)
            factor = (1 + _SETTLED * free / layout.length(step)).clamp(_SLOWEST, _FASTEST)
            self.left = (self.left + factor.log() / self.ratio.log().clamp_max(-1e-3)).relu()
            self.is_rising = not is_plain(u) or bool(self.left.any())

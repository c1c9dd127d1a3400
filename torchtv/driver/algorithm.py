"""What the loop runs: a first state, a step, and a rule for when to stop."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchtv.driver.stopping import distance_to_limit
from torchtv.problem.problem import Problem

#: A named tuple of tensors and Nones, whose first field, `image`, is the current estimate.
State = Any
#: The arguments of a step by name, such as mu, beta and tau, each with a number per sample.
Settings = dict[str, Any]
#: Entries that no step gets: lower settings to rise from, the most momentum that it bears, and the
#: logarithm of the most that μ may rise.
FIRST, MOMENTUM, MOST_RISE = "_first", "_momentum", "_most_rise"


@dataclass
class Run:
    """Where the loop stands, for `Solver.adapt` and `Solver.change`.

    Attributes:
        settings: μ and the solver's `settings`.
        resumed: what `adapt` last returned in the run that this one continues; None after a cold
            start.
        adapted: what `adapt` last returned.
        rising: the values so far of the settings that rise.
        iteration: the number of steps so far.
        previous: the state before the last step, if that step is reviewed.
        change: what `Solver.change` found for the last step, if it was reviewed.
    """

    settings: Settings
    resumed: Settings | None = None
    adapted: Settings = field(default_factory=dict)
    iteration: int = 0
    previous: State = None
    change: Tensor | None = None
    rising: Settings = field(default_factory=dict)

    def arguments(self) -> Settings:
        """Those of the step."""
        merged = self.settings | self.rising | self.adapted
        return {name: x for name, x in merged.items() if not name.startswith("_")}


class Stages(NamedTuple):
    """A step as functions `(problem, state, **arguments) -> state`, which run in turn.

    The loop keeps the `arguments` for as long as the settings stay, and lets go of each state as
    soon as the next exists.
    """

    parts: Sequence[Callable[..., State]]
    arguments: Settings

    def run(self, problem: Problem, state: State) -> State:
        for part in self.parts:
            state = part(problem, state, **self.arguments)
        return state


def every(period: int, first: int | None = None) -> range:
    return range(first or period, sys.maxsize, period)


class Algorithm(nn.Module):
    """The steps of a method. `Solver` adds the call, and the choice of μ."""

    tol: float
    max_iter: int
    #: The settings that `Unrolled` can train.
    trainable: tuple[str, ...] = ()
    #: The iterations after which `change` is asked.
    reviews = every(10)
    #: Whether `change` or `adapt` reads `run.previous`, which stays in memory during the step.
    looks_back = True
    #: True if it may run in inference mode, on any part of a batch. It is not inherited.
    self_contained = False
    #: The state with its multiplier times a factor, if it has one.
    _faded: Callable[[State, Tensor], State] | None = None

    def __init__(self, *, tol: float, max_iter: int) -> None:
        super().__init__()
        self.tol, self.max_iter = tol, max_iter

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.self_contained = vars(cls).get("self_contained", False)

    @property
    def automatic(self) -> bool:
        """Whether its steps follow the data."""
        return True

    def settings(self, problem: Problem) -> Settings:
        """The step's arguments beside μ.

        Each is a number, a tensor with one per sample, or a function from the step's index to a
        number.
        """
        return {}

    def init(self, problem: Problem) -> State:
        """The first state: a named tuple of tensors, whose first field is `image`."""
        raise NotImplementedError(f"{type(self).__name__} must define init(problem)")

    def step(self, problem: Problem, state: State, *args: Any, **settings: Any) -> State:
        """The next state. It must not change its input, or read a value on the host."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state, mu)")

    def fused_step(self, problem: Problem, *args: Any, **settings: Any) -> Stages | None:
        """A faster twin of `step`, if there is one."""
        return None

    def change(self, problem: Problem, state: State, run: Run) -> Tensor:
        """What `tol` is compared with, for each sample: by default the distance still to go."""
        return distance_to_limit(problem, state.image, run.iteration, self.reviews.step)

    def adapt(self, problem: Problem, state: State, run: Run) -> Settings:
        """Values to use in place of some settings, from the next step on.

        Return `run.adapted` to change nothing. Entries whose names start with an underscore are
        only remembered there.
        """
        return run.adapted

    def resume(self, problem: Problem, state: State) -> State:
        """A warm start, with whatever it derived from an earlier f or A derived again."""
        return state

    def confirm(self, problem: Problem, u: Tensor, settings: Settings, met: Tensor) -> Tensor:
        """A last look at the images: which of the samples that `met` `tol` have converged."""
        return met

    def _course(self, problem: Problem, settings: Settings) -> Settings:
        """The settings once μ is known. They may gain `FIRST`, `MOMENTUM` and `MOST_RISE`."""
        return settings

"""What an algorithm provides, so that one loop can drive it and one network can unroll it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchtv._checks import all_finite
from torchtv.problem.problem import Problem

#: A named tuple of tensors, tuples of tensors and Nones, whose `.image` is the current estimate.
State = Any
#: The per-sample parameters of a step, such as mu, beta and tau.
Settings = dict[str, Tensor]


class Algorithm(nn.Module):
    """`init`, `step` and `review`: a start, a pure map from state to state, and a stopping rule."""

    tol: float
    max_iter: int
    #: Iterations between reviews. Each review makes the host wait for the device.
    review_every = 1
    #: The settings that `Unrolled` can train; none if the step cannot be differentiated.
    trainable: tuple[str, ...] = ()
    #: What to try when `max_iter` is not enough.
    advice = "raise max_iter or tol"

    def settings(self, problem: Problem) -> Settings:
        """The parameters of the first step."""
        raise NotImplementedError

    def prepare(self, problem: Problem) -> None:
        """Build what the step reuses, so that a compiled or checkpointed step changes nothing."""
        _ = problem.tv.laplacian

    def init(self, problem: Problem) -> State:
        raise NotImplementedError

    step: Callable[..., State]

    def review(
        self, problem: Problem, old: State, new: State, settings: Settings, iteration: int
    ) -> tuple[Tensor, Settings]:
        """The change to compare with `tol`, and the settings with which to go on."""
        raise NotImplementedError

    def scheduled(self, settings: Settings, index: int, count: int) -> Settings:
        """The settings for step `index` of exactly `count`, which no review will alter."""
        return settings

    def resumed(self, settings: Settings, beta: Tensor) -> Settings:
        """The settings with which to continue a run that had reached the penalty `beta`."""
        return settings

    def refreshed(self, problem: Problem, state: State) -> State:
        """A warm start, with whatever it derived from an earlier f or A derived again."""
        return state

    def diverged(self, problem: Problem, state: State) -> bool:
        return not all_finite(state.image)


def map_states(function: Callable[..., Any], *states: State) -> State:
    """Apply `function` to the corresponding tensors of several states."""

    def apply(*group: Any) -> Any:
        if isinstance(group[0], tuple):
            return tuple(map(function, *group))
        return None if group[0] is None else function(*group)

    return type(states[0])(*map(apply, *states))


def relative_change(problem: Problem, old: Tensor, new: Tensor) -> Tensor:
    """‖new − old‖/‖old‖ per sample: the paper's stopping rule."""
    return problem.length(new - old) / problem.length(old).clamp_min(torch.finfo(old.dtype).tiny)

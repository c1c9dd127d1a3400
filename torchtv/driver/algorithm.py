"""What an algorithm provides, so that one loop can drive it and one network can unroll it."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import nn

from torchtv._checks import all_finite
from torchtv.driver.policies import State, StepSizes, StoppingRule
from torchtv.problem.problem import Problem

#: A pure map `(problem, state, **settings) -> state`.
Step = Callable[..., State]


class Algorithm(nn.Module):
    """A start, a step, and the two policies."""

    tol: float
    max_iter: int
    step: Step
    #: The settings that `Unrolled` can train; none if the step cannot be differentiated.
    trainable: tuple[str, ...] = ()
    #: What to try when `max_iter` is not enough.
    advice = "raise max_iter or tol"

    @property
    def stopping(self) -> StoppingRule:
        raise NotImplementedError

    @property
    def step_sizes(self) -> StepSizes:
        raise NotImplementedError

    def prepare(self, problem: Problem) -> None:
        """Build what the step reuses, so that a compiled or checkpointed step changes nothing."""

    def init(self, problem: Problem) -> State:
        raise NotImplementedError

    def stages(self, problem: Problem, iteration: int, compiled: bool) -> Sequence[Step]:
        """An iteration, in parts between which the loop lets go of the earlier state."""
        return (self.step,)

    def refreshed(self, problem: Problem, state: State) -> State:
        """A warm start, with whatever it derived from an earlier f or A derived again."""
        return state

    def diverged(self, problem: Problem, state: State) -> bool:
        return not all_finite(state.image)


def map_states(function: Callable[..., Any], *states: State) -> State:
    """Apply `function` to the corresponding tensors of several states."""
    return type(states[0])(*(None if xs[0] is None else function(*xs) for xs in zip(*states)))

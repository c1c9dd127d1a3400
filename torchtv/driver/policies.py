"""The two policies that a solver holds: when to stop, and how long its steps are."""

from typing import Any

from torch import Tensor

from torchtv.problem.problem import Problem

#: A named tuple of tensors and Nones, whose `.image` is the current estimate.
State = Any
#: The per-sample parameters of a step, such as mu, beta and tau.
Settings = dict[str, Tensor]


class StoppingRule:
    """It serves one run, and may remember what it saw."""

    #: The iteration of the first review, and those between reviews.
    first = every = 1
    #: Whether it needs the state before the step, which then stays in memory during the step.
    looks_back = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def change(self, old: State, new: State, settings: Settings, iteration: int) -> Tensor:
        """What `tol` is compared with, per sample."""
        raise NotImplementedError


class StepSizes:
    """Unless a method is overridden, the first settings stay.

    A method that changes nothing returns the same dictionary, which saves deriving from it again.
    """

    def first(self, problem: Problem, mu: Tensor, to_tolerance: bool) -> Settings:
        """The settings of the first step, of a run that stops by `tol` or of a fixed length."""
        return {"mu": mu}

    def resumed(self, settings: Settings, beta: Tensor) -> Settings:
        """Those with which to continue a run that had reached the penalty `beta`."""
        return settings

    def scheduled(self, settings: Settings, index: int, count: int) -> Settings:
        """Those for step `index` of exactly `count`."""
        return settings

    def adapted(self, problem: Problem, state: State, settings: Settings, index: int) -> Settings:
        """Those for step `index` of any run, which starts from `state`."""
        return settings

    def reviewed(
        self,
        problem: Problem,
        old: State,
        new: State,
        settings: Settings,
        change: Tensor,
        iteration: int,
    ) -> tuple[Tensor, Settings]:
        """The change to report after a review, and the settings with which to go on."""
        return change, settings

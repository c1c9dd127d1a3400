"""The one loop that drives every algorithm to its tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.checks import report_if
from torchtv.common.devices import WAIT_EVERY, is_plain, may_wait
from torchtv.common.internals import is_under_func
from torchtv.driver.algorithm import Algorithm, first_state, map_states
from torchtv.driver.compiled import Compiler
from torchtv.driver.monitor import Monitor
from torchtv.driver.policies import Settings, State
from torchtv.driver.solution import DivergenceError
from torchtv.problem.problem import Problem

NEEDS_FIXED_LENGTH = "cannot follow a stopping rule; pass tol=0 and max_iter"


class Outcome(NamedTuple):
    state: State
    settings: Settings
    iterations: Tensor
    converged: Tensor


def iterate(
    algorithm: Algorithm,
    problem: Problem,
    settings: Settings,
    state: State | None = None,
    monitor: Monitor | None = None,
    compiler: Compiler | None = None,
) -> Outcome:
    """Step until every sample has met `tol`, and keep each sample as it was when it did."""
    tol, max_iter = algorithm.tol, algorithm.max_iter
    rule, sizes, used = algorithm.stopping(problem), algorithm.step_sizes, None
    if state is None:
        state = first_state(algorithm, problem)
    finished = _Finished(settings["mu"], max_iter)
    free_to_ask, asked = is_plain(problem.f) or monitor is not None, 0

    for iteration in range(1, max_iter + 1):
        if tol == 0:
            settings = sizes.scheduled(settings, iteration - 1, max_iter)
        settings = sizes.adapted(problem, state, settings, iteration - 1)
        if settings is not used:
            used, coefficients = settings, algorithm.coefficients(problem, settings)
        regular = iteration >= rule.first and iteration % rule.every == 0
        due = tol > 0 and (regular or iteration == max_iter)
        previous = state if rule.looks_back and (due or monitor) else None
        for stage in algorithm.stages(problem, iteration, compiler is not None):
            state = (compiler.wrap(stage) if compiler else stage)(problem, state, **coefficients)
        if not (due or monitor):
            continue
        with torch.no_grad():
            change = rule.change(previous, state, settings, iteration)
            change, revised = sizes.reviewed(problem, previous, state, settings, change, iteration)
        del previous
        if monitor:
            monitor.record(iteration, finished.merged(state), change.masked_fill(finished.done, 0))
        if not due:
            continue
        going = finished.or_done(change > tol)
        if not (free_to_ask and going.all()):
            finished.add(~going, change, state, iteration)
            if free_to_ask or iteration - asked >= WAIT_EVERY:
                asked = iteration
                if finished.is_over():
                    break
        if iteration < max_iter:
            settings = finished.frozen(settings, revised)

    state = finished.merged(state)
    if may_wait(problem.f):
        report_if(finished.failed | algorithm.diverged(problem, state), divergence(algorithm))
    return Outcome(state, settings, finished.iterations, finished.done)


class _Finished:
    """The samples that have stopped, each with the state that it had then."""

    def __init__(self, like: Tensor, max_iter: int) -> None:
        self.done = self.failed = torch.zeros_like(like, dtype=torch.bool)
        self.iterations = torch.full_like(like, max_iter, dtype=torch.int64)
        self.state: State | None = None
        self.everyone = False

    def or_done(self, going: Tensor) -> Tensor:
        return going if self.state is None else going | self.done

    def add(self, met: Tensor, change: Tensor, state: State, iteration: int) -> None:
        self.state, self.done = self.merged(state), self.done | met
        self.failed = self.failed | (met & change.isnan())
        self.iterations = self.iterations.masked_fill(met, iteration)

    def is_over(self) -> bool:
        """This waits for the device."""
        try:
            self.everyone = bool(self.done.all() | self.failed.any())
        except RuntimeError as error:
            if is_under_func(self.done):
                raise RuntimeError(f"vmap {NEEDS_FIXED_LENGTH}") from error
            raise
        return self.everyone

    def merged(self, live: State) -> State:
        if self.state is None or self.everyone:
            return self.state or live
        return map_states(lambda kept, x: torch.where(self.done, kept, x), self.state, live)

    def frozen(self, kept: Settings, live: Settings) -> Settings:
        if self.state is None or live is kept:
            return live
        return {k: x if x is live[k] else x.where(self.done, live[k]) for k, x in kept.items()}


def divergence(algorithm: object) -> Callable[[], None]:
    """A report for `report_if`."""

    def report() -> None:
        raise DivergenceError(
            f"{type(algorithm).__name__} diverged; keep tau below 2/‖A‖², test your own operator "
            "with A.check_adjoint(), and rescale data that lies near the limits of its dtype"
        )

    return report

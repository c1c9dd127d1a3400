"""The one loop that drives every solver to its tolerance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.common.checks import report_if
from torchtv.common.devices import WAIT_EVERY, is_plain, may_wait
from torchtv.common.internals import is_under_func
from torchtv.common.shortcuts import shortcut
from torchtv.driver.algorithm import Algorithm, Run, Settings, Stages, State
from torchtv.driver.compiled import Compiler
from torchtv.driver.continuation import Course, Pace
from torchtv.driver.monitor import Monitor
from torchtv.driver.solution import DivergenceError
from torchtv.problem.problem import Problem

NEEDS_FIXED_LENGTH = "cannot follow a stopping rule; pass tol=0 and max_iter"


class Outcome(NamedTuple):
    state: State
    adapted: Settings
    iterations: Tensor
    converged: Tensor


def first_settings(solver: Algorithm, problem: Problem, mu: Tensor) -> Settings:
    """With one number per sample, apart from schedules."""
    own = solver.settings(problem)
    if missing := [x for x in solver.trainable if x != "mu" and x not in own]:
        raise NotImplementedError(
            f"{type(solver).__name__} must define settings(problem), with a value for "
            f"{' and '.join(missing)}"
        )
    own = {k: x if callable(x) else _spread(problem, k, x) for k, x in own.items()}
    return solver._course(problem, {"mu": mu} | own)


def scheduled(problem: Problem, settings: Settings, index: int) -> Settings:
    """Those for the step of this index."""
    return {k: _spread(problem, k, x(index)) if callable(x) else x for k, x in settings.items()}


def _spread(problem: Problem, name: str, value: Any) -> Tensor:
    ready = getattr(value, "shape", None) == problem.layout.scalar_shape
    return value if ready else problem.layout.per_sample(value, name)


def first_state(solver: Algorithm, problem: Problem) -> State:
    state = solver.init(problem)
    if getattr(state, "_fields", ())[:1] != ("image",):
        raise TypeError(
            f"{type(solver).__name__}.init must return a NamedTuple whose first field is "
            f"`image`, got {type(state).__name__}"
        )
    return state


def stages_of(solver: Algorithm, problem: Problem, settings: Settings) -> Stages:
    fused = shortcut(solver, "fused_step")
    stages = fused(problem, **settings) if fused else None
    return Stages((solver.step,), settings) if stages is None else stages


def iterate(
    solver: Algorithm,
    problem: Problem,
    settings: Settings,
    state: State | None = None,
    resumed: Settings | None = None,
    monitor: Monitor | None = None,
) -> Outcome:
    """Step until every sample has met `tol`, and keep each sample as it was when it did."""
    tol, max_iter, reviews = solver.tol, solver.max_iter, solver.reviews
    problem.notes.clear()
    state = first_state(solver, problem) if state is None else state
    run, finished = Run(settings, resumed), _Finished(settings["mu"], max_iter)
    schedules, stages = [x for x in settings.values() if callable(x)], None
    values: list[Any] = []
    course = Course.of(settings) if resumed is None else None
    pace = course and Pace(problem, course, settings, solver._faded is not None)
    free_to_ask, asked, compiler = is_plain(problem.f) or monitor is not None, 0, Compiler()

    for iteration in range(1, max_iter + 1):
        due = tol > 0 and (iteration in reviews or iteration == max_iter)
        if schedules and values != (values := [x(iteration - 1) for x in schedules]):
            run.settings, stages = scheduled(problem, settings, iteration - 1), None
        previous = state if solver.looks_back and (due or monitor) else None
        if pace:
            state = pace.moved(state, iteration - 1)
            if pace.values is not run.rising:
                run.rising, stages = pace.values, None
        if (adapted := solver.adapt(problem, state, run)) is not run.adapted:
            run.adapted, stages = finished.frozen(run.adapted, adapted), None
        if stages is None:
            stages = stages_of(solver, problem, run.arguments())
        run.previous = previous
        for part in stages.parts:
            # The first step builds what the problem keeps, so that a compiled one changes nothing.
            part = compiler.wrap(part) if problem.mode.is_compiled and iteration > 1 else part
            state = part(problem, state, **stages.arguments)
        run.iteration, run.change = iteration, None
        if not (due or monitor):
            continue
        if pace and not monitor and is_plain(pace.left) and pace.left.all():  # none can stop yet
            pace.review(state.image, reviews.step)
            continue
        with torch.no_grad():
            change = solver.change(problem, state, run)
        if monitor:
            monitor.record(iteration, finished.merged(state), change.masked_fill(finished.done, 0))
        if not due:
            continue
        if pace:
            change = change.maximum((pace.left > 0) * (2 * tol))
            pace.review(state.image, reviews.step)
        run.change, going = change, finished.or_done(change > tol)
        if not (free_to_ask and going.all()):
            finished.add(~going, change, state, iteration)
            if free_to_ask or iteration - asked >= WAIT_EVERY:
                asked = iteration
                if finished.is_over():
                    break

    state = finished.merged(state)
    if may_wait(problem.f):
        overflowed = (state.image * 0).sum(problem.layout.dims, keepdim=True).isnan()
        report_if(finished.failed | overflowed, divergence(solver))
    reached = {k: x for k, x in run.settings.items() if x is not settings[k]} | run.adapted
    return Outcome(state, reached, finished.iterations, finished.done)


def map_states(function: Callable[..., Any], *states: State) -> State:
    """Apply `function` to the corresponding tensors of several states; the last gives the rest."""
    fields = zip(*states)
    return type(states[0])(*[function(*x) if isinstance(x[0], Tensor) else x[-1] for x in fields])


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
        if self.state is None:
            return live
        changed = [k for k, x in kept.items() if isinstance(x, Tensor) and live.get(k, x) is not x]
        return live | {k: kept[k].where(self.done, live[k]) for k in changed}


def divergence(solver: object) -> Callable[[], None]:
    """A report for `report_if`."""

    def report() -> None:
        raise DivergenceError(
            f"{type(solver).__name__} diverged; keep tau below 2/‖A‖², test your own operator "
            "with A.check_adjoint(), and rescale data that lies near the limits of its dtype"
        )

    return report

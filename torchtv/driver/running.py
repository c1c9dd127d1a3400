"""One run of a solver: its warm start, its monitor, its warnings and its `Solution`."""

import math
import warnings
from typing import NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor

from torchtv.common.checks import broadcasts_to
from torchtv.common.devices import may_wait
from torchtv.driver.algorithm import Algorithm, Settings, State
from torchtv.driver.anchoring import anchored
from torchtv.driver.batching import solve_in_chunks
from torchtv.driver.loop import NEEDS_FIXED_LENGTH, Outcome, first_settings, first_state, iterate
from torchtv.driver.monitor import Callback, Monitor
from torchtv.driver.solution import ConvergenceWarning, Solution, WarmStart
from torchtv.problem.problem import Problem, warn_if_blind_to_mean


class RunOptions(TypedDict, total=False):
    state: WarmStart | None
    history: bool
    callback: Callback | None
    progress: bool
    compile: bool


class _Image(NamedTuple):
    image: Tensor


def image_of(
    solver: Algorithm, problem: Problem, mu: Tensor, **options: Unpack[RunOptions]
) -> Tensor:
    """The image alone, which saves keeping the state and applying A for the objective."""
    if problem.is_empty:
        return problem.layout.unpack(problem.data.back_projection)
    return returned(problem, run(solver, problem, mu, image_only=True, **options)[0].state.image)


def solution_of(
    solver: Algorithm, problem: Problem, mu: Tensor, **options: Unpack[RunOptions]
) -> Solution:
    batch = problem.layout.batch
    if problem.is_empty:
        nothing, image = mu.reshape(batch), image_of(solver, problem, mu)
        return Solution(image, nothing.long(), nothing.bool(), nothing, nothing, None)
    outcome, monitor = run(solver, problem, mu, **options)
    return Solution(
        image=returned(problem, outcome.state.image),
        iterations=outcome.iterations.reshape(batch),
        converged=outcome.converged.reshape(batch),
        objective=_objective(problem, outcome.state, mu).reshape(batch),
        mu=(torch.full_like(mu, math.inf) if problem.data.fidelity.hard else mu).reshape(batch),
        state=WarmStart(outcome.state, outcome.adapted),
        history=monitor.history() if monitor else None,
    )


def check_start(x0: Tensor | None, options: RunOptions) -> None:
    if x0 is not None and options.get("state") is not None:
        raise ValueError("give x0 or state, not both: a state holds its own image")


def returned(problem: Problem, u: Tensor) -> Tensor:
    """The caller may overwrite what is returned, and a backward pass may need u."""
    if (
        problem.A.operator.traits.is_empty_outside
        and (seen := problem.A.plane_coverage) is not None
    ):
        u = u * seen  # nothing is measured there, and a prior only smears the object's edge
        return problem.layout.unpack(u if problem.bounds is None else u.clamp(*problem.bounds))
    return problem.layout.unpack(u.clone() if u.requires_grad else u)


def run(
    solver: Algorithm,
    problem: Problem,
    mu: Tensor,
    image_only: bool = False,
    *,
    state: WarmStart | None = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
    compile: bool = False,
) -> tuple[Outcome, Monitor | None]:
    """Run the loop on a problem that is not empty."""
    if torch.compiler.is_compiling() and solver.tol > 0:
        if torch.compiler.is_exporting():
            raise RuntimeError(f"torch.export {NEEDS_FIXED_LENGTH}")
        shown = {"history": history, "callback": callback, "progress": progress, "compile": compile}
        eager = torch.compiler.disable(run, reason=f"a whole graph {NEEDS_FIXED_LENGTH}")
        return eager(solver, problem, mu, image_only=image_only, state=state, **shown)
    warn_if_blind_to_mean(problem)
    problem = problem.in_mode(steps=None if solver.tol else solver.max_iter, is_compiled=compile)
    problem = anchored(solver, problem)
    settings, monitor = first_settings(solver, problem, mu), None
    start = WarmStart(None, None) if state is None else _warm_start(solver, problem, state)
    if history or callback or progress:
        objective = (lambda state: _objective(problem, state, mu)) if history else None
        monitor = Monitor(problem, solver.max_iter, objective, callback, progress)

    def solve(chunk: Problem, settings: Settings, start: WarmStart) -> Outcome:
        outcome = iterate(solver, chunk, settings, start.iterates, start.adapted, monitor)
        if not image_only:
            return outcome
        numbers = {k: x for k, x in outcome.adapted.items() if k in settings}
        return outcome._replace(state=_Image(outcome.state.image), adapted=numbers)

    try:
        if monitor:
            outcome = solve(problem, settings, start)
        else:
            outcome = solve_in_chunks(solver, solve, problem, settings, start)
    finally:
        if monitor:
            monitor.close()
    if not may_wait(problem.f):
        return outcome, monitor
    with torch.no_grad():
        reached = settings | outcome.adapted
        converged = solver.confirm(problem, outcome.state.image, reached, outcome.converged)
    if solver.tol > 0 and not outcome.converged.all():
        warnings.warn(
            f"{type(solver).__name__} stopped at max_iter={solver.max_iter} before "
            f"{int((~outcome.converged).sum())} of {problem.layout.samples} samples met "
            f"tol={solver.tol:g}; raise max_iter or tol",
            ConvergenceWarning,
            stacklevel=4,
        )
    return outcome._replace(converged=converged), monitor


def _objective(problem: Problem, state: State, mu: Tensor) -> Tensor:
    return problem.objective(state.image, mu, state.x if problem.prior.has_unknowns else None)


def _warm_start(solver: Algorithm, problem: Problem, warm: WarmStart) -> WarmStart:
    """From the state of another method or model, only the image carries over."""
    if not isinstance(warm, WarmStart):
        raise TypeError(f"state must be a Solution's .state, got {type(warm).__name__}")
    if warm.adapted is None:
        return warm
    fresh, (given, adapted) = first_state(solver, problem), warm
    if given.image.shape != fresh.image.shape:
        raise ValueError(
            f"state must come from a problem with the same shapes; got (samples, planes, *shape) = "
            f"{tuple(given.image.shape)}, expected {tuple(fresh.image.shape)}"
        )
    if type(given) is not type(fresh) or not all(map(_fits, fresh, given)):
        return WarmStart(solver.init(problem.replace(x0=given.image.to(fresh.image))), None)
    moved = type(given)(*(x.to(y) if isinstance(x, Tensor) else x for x, y in zip(given, fresh)))
    adapted = {k: x.to(fresh.image) if isinstance(x, Tensor) else x for k, x in adapted.items()}
    return WarmStart(solver.resume(problem, moved), adapted)


def _fits(fresh: object, given: object) -> bool:
    if isinstance(fresh, Tensor) and isinstance(given, Tensor):
        return broadcasts_to(fresh.shape, given.shape)
    return isinstance(fresh, Tensor) == isinstance(given, Tensor)

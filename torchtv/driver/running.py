"""One run of an algorithm: its warm start, its monitor, its warnings and its `Solution`."""

import math
import warnings
from typing import Any, NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor

from torchtv.common.devices import may_wait
from torchtv.driver.algorithm import Algorithm, first_state
from torchtv.driver.batching import solve_in_chunks
from torchtv.driver.compiled import Compiler
from torchtv.driver.loop import NEEDS_FIXED_LENGTH, Outcome, iterate
from torchtv.driver.monitor import Callback, Monitor
from torchtv.driver.policies import Settings, State
from torchtv.driver.solution import ConvergenceWarning, Solution, WarmStart
from torchtv.problem.problem import Problem


class RunOptions(TypedDict, total=False):
    state: WarmStart | None
    history: bool
    callback: Callback | None
    progress: bool
    compile: bool


class _Image(NamedTuple):
    image: Tensor


def image_of(
    algorithm: Algorithm, problem: Problem, mu: Tensor, **options: Unpack[RunOptions]
) -> Tensor:
    """The image alone, which saves keeping the state and applying A for the objective."""
    if problem.is_empty:
        return problem.layout.unpack(problem.data.back_projection)
    return returned(problem, run(algorithm, problem, mu, image_only=True, **options)[0].state.image)


def solution_of(
    algorithm: Algorithm, problem: Problem, mu: Tensor, **options: Unpack[RunOptions]
) -> Solution:
    batch = problem.layout.batch
    if problem.is_empty:
        nothing, image = mu.reshape(batch), image_of(algorithm, problem, mu)
        return Solution(image, nothing.long(), nothing.bool(), nothing, nothing, None)
    outcome, monitor = run(algorithm, problem, mu, **options)
    return Solution(
        image=returned(problem, outcome.state.image),
        iterations=outcome.iterations.reshape(batch),
        converged=outcome.converged.reshape(batch),
        objective=algorithm.objective(problem, outcome.state, mu).reshape(batch),
        mu=(torch.full_like(mu, math.inf) if problem.data.fidelity.hard else mu).reshape(batch),
        state=WarmStart(outcome.state, outcome.settings.get("beta")),
        history=monitor.history() if monitor else None,
    )


def returned(problem: Problem, u: Tensor) -> Tensor:
    """The caller may overwrite what is returned, and a backward pass may need u."""
    return problem.layout.unpack(u.clone() if u.requires_grad else u)


def run(
    algorithm: Algorithm,
    problem: Problem,
    mu: Tensor,
    *,
    image_only: bool = False,
    state: WarmStart | None = None,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
    compile: bool = False,
) -> tuple[Outcome, Monitor | None]:
    """Run the loop on a problem that is not empty."""
    if torch.compiler.is_compiling() and algorithm.tol > 0:
        if torch.compiler.is_exporting():
            raise RuntimeError(f"torch.export {NEEDS_FIXED_LENGTH}")
        shown = {"history": history, "callback": callback, "progress": progress, "compile": compile}
        eager = torch.compiler.disable(run, reason=f"a whole graph {NEEDS_FIXED_LENGTH}")
        return eager(algorithm, problem, mu, image_only=image_only, state=state, **shown)
    if problem.x0 is not None and state is not None:
        raise ValueError("give x0 or state, not both: a state holds its own image")
    problem.warn_if_blind_to_mean()
    settings, iterates = algorithm.step_sizes.first(problem, mu, algorithm.tol > 0), None
    if state is not None:
        iterates, beta = _warm_start(algorithm, problem, state)
        settings = settings if beta is None else algorithm.step_sizes.resumed(settings, beta.to(mu))
    monitor, compiler = None, Compiler() if compile else None
    if history or callback or progress:
        objective = (lambda state: algorithm.objective(problem, state, mu)) if history else None
        monitor = Monitor(problem, algorithm.max_iter, objective, callback, progress)

    def solve(chunk: Problem, settings: Settings, iterates: State | None) -> Outcome:
        outcome = iterate(algorithm, chunk, settings, iterates, monitor, compiler)
        outcome = outcome._replace(settings={k: outcome.settings[k] for k in settings})
        return outcome._replace(state=_Image(outcome.state.image)) if image_only else outcome

    try:
        if monitor or not algorithm.is_built_in:  # its state may hold what a chunk cannot cut
            outcome = solve(problem, settings, iterates)
        else:
            outcome = solve_in_chunks(solve, problem, settings, iterates, compile)
    finally:
        if monitor:
            monitor.close()
    if algorithm.tol == 0 or not may_wait(problem.f):
        return outcome, monitor
    if not outcome.converged.all():
        warnings.warn(
            f"{type(algorithm).__name__} stopped at max_iter={algorithm.max_iter} before "
            f"{int((~outcome.converged).sum())} of {problem.layout.samples} samples met "
            f"tol={algorithm.tol:g}; {algorithm.advice}",
            ConvergenceWarning,
            stacklevel=4,
        )
    converged = algorithm.confirmed(problem, outcome.state, outcome.settings, outcome.converged)
    return outcome._replace(converged=converged), monitor


def _warm_start(algorithm: Algorithm, problem: Problem, warm: WarmStart) -> WarmStart:
    def signature(state: Any) -> list[Any]:
        return [type(state), *(getattr(x, "shape", None) for x in state)]

    if not isinstance(warm, WarmStart):
        raise TypeError(f"state must be a Solution's .state, got {type(warm).__name__}")
    fresh, given = first_state(algorithm, problem), warm.iterates
    fits, former = given.image.shape == fresh.image.shape, hasattr(type(given), "fields")
    if fits and former and len(fields := given.fields(problem) or ()) == len(fresh):
        given = type(fresh)(*fields)
    if signature(fresh) == signature(given):
        moved = type(given)(
            *(x.to(y) if isinstance(x, Tensor) else x for x, y in zip(given, fresh))
        )
        return WarmStart(algorithm.refreshed(problem, moved), warm.beta)
    if not (fits and (former or algorithm.can_follow(problem, given))):
        raise ValueError(
            f"state must come from {type(algorithm).__name__} with the same model and shapes; "
            f"got a {type(given).__name__} for (samples, planes, *shape) = "
            f"{tuple(given.image.shape)}, expected {tuple(fresh.image.shape)}"
        )
    return WarmStart(algorithm.init(problem.replace(x0=given.image.to(fresh.image))), None)

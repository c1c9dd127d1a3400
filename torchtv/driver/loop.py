"""The one loop that drives every algorithm to its tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._tensors import is_concrete
from torchtv.driver.algorithm import Algorithm, Settings, State, map_states
from torchtv.driver.monitor import Monitor
from torchtv.driver.solution import DivergenceError
from torchtv.problem.problem import Problem


class Outcome(NamedTuple):
    state: State
    settings: Settings
    iterations: Tensor
    converged: Tensor


def iterate(
    algorithm: Algorithm,
    step: Callable[..., State],
    problem: Problem,
    settings: Settings,
    state: State | None,
    monitor: Monitor | None,
) -> Outcome:
    """Step until every sample has met `tol`, and keep each sample as it was when it did."""
    tol, max_iter = algorithm.tol, algorithm.max_iter
    algorithm.prepare(problem)
    state = algorithm.init(problem) if state is None else state
    done = torch.zeros_like(problem.mu, dtype=torch.bool)
    iterations = torch.full_like(done, max_iter, dtype=torch.int64)
    finished = None  # holds the final state of the samples that are done

    def merged() -> State:
        if finished is None:
            return state
        return map_states(lambda kept, live: torch.where(done, kept, live), finished, state)

    for iteration in range(1, max_iter + 1):
        if tol == 0:
            settings = algorithm.scheduled(settings, iteration - 1, max_iter)
        previous, state = state, step(problem, state, **settings)
        due = tol > 0 and (iteration % algorithm.review_every == 0 or iteration == max_iter)
        if due or monitor:
            with torch.no_grad():
                change, revised = algorithm.review(problem, previous, state, settings, iteration)
        del previous
        if monitor:
            monitor.pause()
            monitor.record(iteration, merged().image, change.masked_fill(done, 0))
            monitor.resume()
        if not due:
            continue
        going = change > tol if finished is None else done | (change > tol)
        if not going.all():  # some sample has just converged, or is NaN
            met = ~going
            finished, done = merged(), done | met
            iterations = iterations.masked_fill(met, iteration)
            if change.masked_fill(~met, 0).isnan().any():
                raise divergence(algorithm)
            if done.all():
                state, finished = finished, None
                break
        if iteration < max_iter:
            settings = revised if finished is None else _where(done, settings, revised)
    state = merged()
    if is_concrete(problem.f) and algorithm.diverged(problem, state):
        raise divergence(algorithm)
    return Outcome(state, settings, iterations, done)


def _where(done: Tensor, kept: Settings, live: Settings) -> Settings:
    return {name: x if x is live[name] else x.where(done, live[name]) for name, x in kept.items()}


def divergence(algorithm: object) -> DivergenceError:
    return DivergenceError(
        f"{type(algorithm).__name__} diverged; keep tau below 2/‖A‖², test your own operator "
        "with A.check_adjoint(), and rescale data that lies near the limits of its dtype"
    )

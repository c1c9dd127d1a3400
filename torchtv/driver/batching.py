"""Run the loop where it is cheapest: on chunks that fit the cache, and in inference mode."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext

import torch
from torch.autograd.forward_ad import unpack_dual

from torchtv.common.devices import EMULATING_GPU
from torchtv.common.tensors import is_concrete, is_tracked
from torchtv.driver.algorithm import map_states
from torchtv.driver.loop import Outcome
from torchtv.driver.policies import Settings, State
from torchtv.kernels.dispatch import choosing_once
from torchtv.problem.problem import Problem

#: A CPU solves a batch in chunks of about this many pixels: 512 kB, a core's second-level cache.
CHUNK_PIXELS = 2**17

Solve = Callable[[Problem, Settings, State | None], Outcome]


def solve_in_chunks(
    solve: Solve, problem: Problem, settings: Settings, state: State | None, compiled: bool
) -> Outcome:
    """`solve` on every chunk, joined."""
    # Inference mode makes small operations cheaper; joining copies its tensors to ordinary ones.
    inference = not compiled and state is None and not _may_need_autograd(problem, settings)
    with (
        torch.inference_mode() if inference else nullcontext(),
        choosing_once() if inference else nullcontext(),
    ):
        outcomes = [solve(*chunk) for chunk in _chunks(problem, settings, state)]
    if len(outcomes) == 1 and not inference:
        return outcomes[0]
    states, all_settings, iterations, converged = zip(*outcomes)
    return Outcome(
        map_states(lambda *parts: torch.cat(parts, -problem.f.ndim), *states),
        {name: torch.cat([each[name] for each in all_settings]) for name in settings},
        torch.cat(iterations),
        torch.cat(converged),
    )


def _chunks(
    problem: Problem, settings: Settings, state: State | None
) -> Iterator[tuple[Problem, Settings, State | None]]:
    samples, size = problem.layout.samples, max(1, CHUNK_PIXELS // problem.layout.pixels)
    if samples <= size or not (
        problem.f.is_cpu and not EMULATING_GPU and problem.A.operator.shared
    ):
        yield problem, settings, state
        return
    for first in range(0, samples, size):
        part = slice(first, first + size)
        where = (..., part, *[slice(None)] * problem.layout.ndim)
        own_state = state and map_states(lambda x, where=where: x[where], state)
        yield problem.chunk(part), {name: x[part] for name, x in settings.items()}, own_state


def _may_need_autograd(problem: Problem, settings: Settings) -> bool:
    """Whether a derivative is wanted, or code other than torchtv's runs, which might take one."""
    operator, fidelity = problem.A.operator, problem.data.fidelity
    if not operator.is_built_in or not is_concrete(problem.f):
        return True
    regularizer = problem.model.regularizer
    inputs = (
        *(problem.f, fidelity.weight, problem.weight, problem.x0, *settings.values()),
        *(*operator._tensors(), *regularizer.parameters(), *regularizer.buffers()),
    )
    return any(is_tracked(x) or unpack_dual(x).tangent is not None for x in inputs if x is not None)

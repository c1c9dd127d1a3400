"""Run the loop where it is cheapest: on chunks that fit the cache, and in inference mode."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchtv.common.devices import EMULATING_GPU
from torchtv.common.shortcuts import is_self_contained
from torchtv.common.tensors import is_concrete, is_tracked
from torchtv.driver.algorithm import Run, Settings
from torchtv.driver.loop import Outcome, map_states
from torchtv.driver.solution import WarmStart
from torchtv.kernels.dispatch import choosing_once
from torchtv.problem.problem import Problem

#: A CPU solves a batch in chunks of about this many pixels: 512 kB, a core's second-level cache.
CHUNK_PIXELS = 2**17

Solve = Callable[[Problem, Settings, WarmStart], Outcome]


def solve_in_chunks(
    solver: nn.Module, solve: Solve, problem: Problem, settings: Settings, start: WarmStart
) -> Outcome:
    """`solve` on every chunk, joined."""
    if not (is_self_contained(solver) and is_self_contained(problem.model.regularizer)):
        return solve(problem, settings, start)
    # Inference mode makes small operations cheaper; joining copies its tensors to ordinary ones.
    cold = start.iterates is None
    inference = cold and not problem.mode.is_compiled and not _may_need_autograd(problem, settings)
    with (
        torch.inference_mode() if inference else nullcontext(),
        choosing_once() if inference else nullcontext(),
    ):
        outcomes = [solve(*chunk) for chunk in _chunks(problem, settings, start)]
    if len(outcomes) == 1 and not inference:
        return outcomes[0]
    states, adapted, iterations, converged = zip(*outcomes)
    shared = [k for k in adapted[0] if all(isinstance(each.get(k), Tensor) for each in adapted)]
    return Outcome(
        map_states(lambda *parts: torch.cat(parts, -problem.f.ndim), *states),
        {name: torch.cat([each[name] for each in adapted]) for name in shared},
        torch.cat(iterations),
        torch.cat(converged),
    )


def _chunks(
    problem: Problem, settings: Settings, start: WarmStart
) -> Iterator[tuple[Problem, Settings, WarmStart]]:
    samples, size = problem.layout.samples, max(1, CHUNK_PIXELS // problem.layout.pixels)
    alike = problem.A.operator.shared and not problem.model.regularizer.batch_shape
    # Chunks would tie a trace to its batch size.
    cached = problem.f.is_cpu and not EMULATING_GPU and not torch.compiler.is_compiling()
    if not (cached and alike) or samples <= size:
        yield problem, settings, start
        return
    for first in range(0, samples, size):
        part = first, min(size, samples - first)

        def cut(x: Any, part: tuple[int, int] = part) -> Any:
            if isinstance(x, dict):
                return {name: cut(each) for name, each in x.items()}
            return x.narrow(-problem.f.ndim, *part) if isinstance(x, Tensor) else x

        state = start.iterates and map_states(cut, start.iterates)
        yield (
            problem.chunk(slice(first, first + size)),
            cut(settings),
            WarmStart(state, cut(start.adapted)),
        )


def _may_need_autograd(problem: Problem, settings: Settings) -> bool:
    """Whether a derivative is wanted, or the operator might take one."""
    operator, fidelity = problem.A.operator, problem.data.fidelity
    if not is_concrete(problem.f) or not is_self_contained(operator):
        return True
    regularizer = problem.model.regularizer
    inputs = (
        *(
            problem.f,
            fidelity.weight,
            problem.weight,
            problem.x0,
            *Run(settings).arguments().values(),
        ),
        *(*operator._tensors(), *regularizer.parameters(), *regularizer.buffers()),
    )
    tensors = [x for x in inputs if isinstance(x, Tensor)]
    return any(is_tracked(x) or unpack_dual(x).tangent is not None for x in tensors)

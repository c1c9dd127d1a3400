"""Run a solve in inference mode where nobody can tell, which makes small operations cheaper."""

from collections.abc import Callable

import torch
from torch.autograd.forward_ad import unpack_dual

from torchtv._tensors import is_concrete
from torchtv.solvers.algorithm import Settings, map_states
from torchtv.solvers.loop import Outcome
from torchtv.solvers.problem import Problem


def needs_autograd(problem: Problem, settings: Settings) -> bool:
    """Whether a derivative is wanted, or code other than torchtv's might want one."""
    operator = problem.operator
    own = all(type(part).__module__.startswith("torchtv.") for part in operator.modules())
    if operator.opaque or not own or not is_concrete(problem.f):
        return True
    inputs = [problem.back_projection, problem.tv.weight, *settings.values()]
    return any(
        (x.requires_grad and torch.is_grad_enabled()) or unpack_dual(x).tangent is not None
        for x in inputs
        if x is not None
    )


def without_autograd(run: Callable[[], Outcome]) -> Outcome:
    """`run()` in inference mode, copied into ordinary tensors that a later graph can use."""
    with torch.inference_mode():
        state, settings, iterations, converged = run()
    settings = {name: value.clone() for name, value in settings.items()}
    return Outcome(map_states(torch.clone, state), settings, iterations.clone(), converged.clone())

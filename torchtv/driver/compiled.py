"""A solver's steps under `torch.compile`, with a way back to eager execution."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch

from torchtv.problem.problem import Problem

Step = Callable[..., Any]


def _compile(step: Step) -> Step:
    return torch.compile(step, dynamic=False)


@functools.cache
def _compiled_caller(kind: str) -> Any:
    """Dynamo keeps its graphs by code object, and can fail as it compares unlike problems."""

    def call(step: Step, *args: Any, **settings: Any) -> Any:
        return step(*args, **settings)

    call.__code__ = call.__code__.replace()
    return _compile(call)


def _kind(step: Step, problem: Problem) -> str:
    parts = (*problem.A.operator.modules(), problem.prior, problem.data.fidelity)
    return " ".join([getattr(step, "__qualname__", ""), *(type(x).__name__ for x in parts)])


class Compiler:
    """Runs steps compiled, or warns once and runs them eagerly if compiling fails."""

    works = True

    def wrap(self, step: Step) -> Step:
        return functools.partial(self._run, step) if self.works else step

    def _run(self, step: Step, *args: Any, **settings: Any) -> Any:
        try:
            return _compiled_caller(_kind(step, args[0]))(step, *args, **settings)
        except Exception as error:  # the compiler's failures have no common type
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
        result = step(*args, **settings)  # raises again if the step itself is at fault
        warnings.warn(f"compile=True failed, so this runs eagerly: {reason}", stacklevel=2)
        self.works = False
        return result

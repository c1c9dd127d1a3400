"""An algorithm's step under `torch.compile`, with a way back to eager execution."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch


@functools.cache
def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, dynamic=False)


class CompiledStep:
    """Runs `step` compiled, or warns once and runs it eagerly if compiling fails."""

    def __init__(self, step: Callable[..., Any]) -> None:
        self.eager = step
        self.compiled: Callable[..., Any] | None = _compile(step)

    def __call__(self, *args: Any, **settings: Any) -> Any:
        if self.compiled is None:
            return self.eager(*args, **settings)
        try:
            return self.compiled(*args, **settings)
        except Exception as error:  # the compiler's failures have no common type
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
        result = self.eager(*args, **settings)  # raises again if the step itself is at fault
        warnings.warn(f"compile=True failed, so this runs eagerly: {reason}", stacklevel=2)
        self.compiled = None
        return result

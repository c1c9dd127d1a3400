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
    """Runs `step` compiled, or warns once and runs it eagerly where there is no compiler."""

    def __init__(self, step: Callable[..., Any]) -> None:
        self.eager = step
        self.compiled: Callable[..., Any] | None = _compile(step)

    def __call__(self, *args: Any, **settings: Any) -> Any:
        if self.compiled is not None:
            try:
                return self.compiled(*args, **settings)
            except torch._dynamo.exc.TorchDynamoException as error:
                reason = str(error).strip().splitlines()[0]
                warnings.warn(f"compile=True failed, so this runs eagerly: {reason}", stacklevel=2)
                self.compiled = None
        return self.eager(*args, **settings)

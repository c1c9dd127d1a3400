"""An algorithm's steps under `torch.compile`, with a way back to eager execution."""

import functools
import warnings
from typing import Any

import torch

from torchtv.driver.algorithm import Step


@functools.cache
def _compile(step: Step) -> Step:
    return torch.compile(step, dynamic=False)


class Compiler:
    """Runs steps compiled, or warns once and runs them eagerly if compiling fails."""

    works = True

    def wrap(self, step: Step) -> Step:
        return functools.partial(self._run, step) if self.works else step

    def _run(self, step: Step, *args: Any, **settings: Any) -> Any:
        try:
            return _compile(step)(*args, **settings)
        except Exception as error:  # the compiler's failures have no common type
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
        result = step(*args, **settings)  # raises again if the step itself is at fault
        warnings.warn(f"compile=True failed, so this runs eagerly: {reason}", stacklevel=2)
        self.works = False
        return result

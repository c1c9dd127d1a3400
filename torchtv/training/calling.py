"""Calling a method that may be anyone's."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

from torch import nn

from torchtv.common.internals import unwrapped


def told_noise(method: Any, noise: Any) -> dict[str, Any]:
    """The argument that tells a method the noise, if it has one and can use it."""
    method = unwrapped(method)
    is_bound = {"mu", "noise"} & {*getattr(method, "keywords", ())}  # by `functools.partial`
    if noise is None or is_bound or not getattr(method, "takes_noise", True):
        return {}
    arguments = inspect.signature(getattr(method, "forward", method)).parameters
    return {"noise": noise} if "noise" in arguments else {}


@contextlib.contextmanager
def evaluating(method: Any) -> Iterator[None]:
    parts = list(method.modules()) if isinstance(method, nn.Module) else []
    modes = [part.training for part in parts]
    for part in parts:
        part.training = False
    try:
        yield
    finally:
        for part, mode in zip(parts, modes):
            part.training = mode

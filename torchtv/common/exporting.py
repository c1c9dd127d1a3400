"""What an export builds once in a call, so that its graph does not repeat it at every use."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor

T = TypeVar("T")


class _Scope(threading.local):
    built: dict[Hashable, object] | None = None


_scope = _Scope()


@contextlib.contextmanager
def building_once() -> Iterator[None]:
    """The values of a trace must not outlive it, so `once` keeps them only within this."""
    outer, _scope.built = _scope.built, {}
    try:
        yield
    finally:
        _scope.built = outer


def once(key: Hashable, build: Callable[[], T]) -> T:
    if torch.compiler.is_dynamo_compiling() or (built := _scope.built) is None:
        return build()
    if (key := (key, torch.is_grad_enabled())) not in built:
        built[key] = build()
    return cast(T, built[key])


def constant(values: Sequence[int], device: torch.device, dtype: torch.dtype) -> Tensor:
    return once((*values, device, dtype), lambda: torch.tensor(values, dtype=dtype, device=device))

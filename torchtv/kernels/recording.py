"""Keep the primitives whole in an exported graph, so that it can still run their kernels."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn

from torchtv.common.exporting import building_once

R = TypeVar("R", bound=Tensor | tuple[Tensor, ...])

_NAME = f"{__name__.partition('.')[0]}::primitive"


class Call(NamedTuple):
    """A primitive with those of its arguments that are no tensors; `...` stands for the others."""

    primitive: Callable[..., Tensor | tuple[Tensor, ...]]
    arguments: tuple[object, ...]

    def __call__(self, *tensors: Tensor) -> Tensor | tuple[Tensor, ...]:
        """Contiguous results, since a graph's views must suit kernel and formula alike."""
        given = iter(tensors)
        y = self.primitive(*[next(given) if x is ... else x for x in self.arguments])
        return y.contiguous() if isinstance(y, Tensor) else tuple([x.contiguous() for x in y])


class _Recording(threading.local):
    calls: list[Call] | None = None
    is_paused = False
    #: The results for each call and sizes of its tensors; a formula is slow to follow.
    results: dict[str, Sequence[Tensor]]


_now = _Recording()


@contextlib.contextmanager
def recording() -> Iterator[list[Call]]:
    """Within it, an export has a node `torchtv::primitive(k, tensors)` for call k of the list."""
    _now.calls, _now.results = [], {}
    try:
        yield _now.calls
    finally:
        _now.calls, _now.results = None, {}


def is_recorded(node: torch.fx.Node) -> bool:
    return str(node.target).startswith(_NAME.replace("::", "."))


def is_recording() -> bool:
    return not torch.compiler.is_dynamo_compiling() and bool(
        _now.calls is not None and not _now.is_paused
    )


def needs_only_shapes() -> bool:
    """Whether a recorded call is running on tensors without values."""
    return _now.is_paused


def recorded(primitive: Callable[..., R], *arguments: object) -> R:
    """`primitive(*arguments)`, as one node of the export that is being recorded."""
    assert _now.calls is not None
    call = Call(primitive, tuple([... if isinstance(x, Tensor) else x for x in arguments]))
    gives = getattr(primitive, "__annotations__", {}).get("return", Tensor)
    is_one = gives is Tensor or isinstance(getattr(primitive, "__self__", 0), nn.Module)
    if not (_is_constant(call.arguments) and (is_one or str(gives).startswith("tuple"))):
        with _paused():
            return primitive(*arguments)
    if call not in _now.calls:
        _now.calls.append(call)
    results = _node(_now.calls.index(call), [x for x in arguments if isinstance(x, Tensor)])
    return cast(R, results[0] if is_one else tuple(results))


def _is_constant(x: object) -> bool:
    if isinstance(x, tuple):
        return all(map(_is_constant, x))
    return x is ... or isinstance(x, int | float | str | None)


@contextlib.contextmanager
def _paused() -> Iterator[None]:
    _now.is_paused = True
    try:
        yield
    finally:
        _now.is_paused = False


def _like_results(index: int, tensors: list[Tensor]) -> list[Tensor]:
    key = repr([index, *[(x.shape, x.dtype) for x in tensors]])
    if key not in _now.results:
        with _paused(), building_once():  # what it builds here is in no graph
            y = (_now.calls or [])[index](*tensors)
        _now.results[key] = [y] if isinstance(y, Tensor) else y
    return [tensors[0].new_empty(x.shape, dtype=x.dtype) for x in _now.results[key]]


#: Only an export calls it, which needs no values.
_node = torch.library.custom_op(_NAME, _like_results, mutates_args=())
_node.register_fake(_like_results)

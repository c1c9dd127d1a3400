"""A cache for what an operator derives from its own tensors, which cannot go stale."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchtv._tensors import full_precision, is_concrete

T = TypeVar("T")


class _Entry(NamedTuple):
    sources: Sequence[Tensor]  # held so that their identities cannot be reused
    stamp: list[tuple[int, int, int]]
    fingerprint: Tensor | None
    value: Any


class Cache:
    """Values that are rebuilt whenever one of their source tensors is replaced or written to."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()  # copies and pickles start empty

    def get(
        self,
        key: Hashable,
        build: Callable[[], T],
        like: Tensor,
        sources: Sequence[Tensor],
        fingerprint: Tensor | None,
    ) -> T:
        """Return `build()`, from the cache if `sources` and `fingerprint` are unchanged."""
        trained = fingerprint is not None and fingerprint.requires_grad
        if trained or not is_concrete(like) or any(map(_is_untracked, sources)):
            with full_precision(like):
                return build()
        stamp = [(id(x), x._version, x.data_ptr()) for x in sources]
        entry = self._entries.get(key)
        if entry is None or entry.stamp != stamp or not _same(entry.fingerprint, fingerprint):
            # Tensors made under inference_mode would break a later backward pass.
            with torch.inference_mode(False), torch.no_grad(), full_precision(like):
                entry = self._entries[key] = _Entry(sources, stamp, fingerprint, build())
        return entry.value


def _is_untracked(x: Tensor) -> bool:
    """Trained tensors need a fresh graph, and optimisers may write to them unseen."""
    return x.requires_grad or x.is_inference()


def _same(old: Tensor | None, new: Tensor | None) -> bool:
    if old is None or new is None:
        return old is new
    return old.shape == new.shape and torch.allclose(old, new, rtol=1e-5, atol=0)

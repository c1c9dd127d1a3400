"""A cache for what an operator derives from its own tensors, which cannot go stale."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchtv._tensors import full_precision, is_concrete

T = TypeVar("T")

_COLUMNS = 1021  # of a checksum; a prime, so that no axis of an array lines up with it
_solve = threading.local()


class Version(NamedTuple):
    """What an operator was when a value was derived from it."""

    sources: Sequence[Tensor]  # held so that their identities cannot be reused
    stamp: list[tuple[int, int, int]]
    #: Writes through `.data` or NumPy leave no other trace than in these.
    checksums: list[Tensor]
    #: How an opaque operator answered a probe.
    answer: Tensor | None

    @classmethod
    def of(cls, sources: Sequence[Tensor], answer: Tensor | None) -> "Version | None":
        """None if nothing may be kept: trained tensors need a fresh graph."""
        if any(x.requires_grad or x.is_inference() for x in sources):
            return None
        if answer is not None and answer.requires_grad:
            return None
        dense = [x for x in sources if x.layout == torch.strided]
        stamp = [(id(x), x._version, x.data_ptr()) for x in dense]
        return cls(sources, stamp, [_checksum(x) for x in dense], answer)

    def matches(self, other: "Version") -> bool:
        if self.stamp != other.stamp or not all(map(torch.equal, self.checksums, other.checksums)):
            return False
        old, new = self.answer, other.answer
        if old is None or new is None:
            return old is new
        return old.shape == new.shape and torch.allclose(old, new, rtol=1e-5, atol=0)


@contextlib.contextmanager
def checked_once() -> Iterator[None]:
    """Within a solve, operators do not change, so each is compared with its cache only once."""
    outer = getattr(_solve, "versions", None)
    _solve.versions = {}
    try:
        yield
    finally:
        _solve.versions = outer


class Cache:
    """Values that are rebuilt whenever one of their source tensors is replaced or written to."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Version, Any]] = {}
        self.adjoint_tested = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()  # copies and pickles start empty

    def get(
        self,
        name: str,
        kind: Hashable,
        build: Callable[[], T],
        like: Tensor,
        look: Callable[[], Version | None],
    ) -> T:
        """Return `build()`, from the cache if the version that `look` finds is unchanged."""
        known = getattr(_solve, "versions", None)
        known, key = {} if known is None else known, (self, kind, torch.is_grad_enabled())
        if is_concrete(like) and key not in known:
            known[key] = look()
        if not is_concrete(like) or (version := known[key]) is None:
            with full_precision(like):
                return build()
        entry = self._entries.get((name, kind))
        if entry is not None and (entry[0] is version or entry[0].matches(version)):
            value = entry[1]
        else:  # tensors made under inference_mode would break a later backward pass
            with torch.inference_mode(False), torch.no_grad(), full_precision(like):
                value = build()
        self._entries[name, kind] = version, value
        return value


def _checksum(x: Tensor) -> Tensor:
    """Sums of the bits, wrapping around, in columns: one pass that notices moved entries too."""
    bits = x.resolve_conj().resolve_neg().reshape(-1).contiguous()
    bits = bits.view(torch.int32 if x.itemsize >= 4 else torch.uint8)
    whole = len(bits) - len(bits) % _COLUMNS
    if not whole:
        return bits.clone()
    return torch.cat([bits[:whole].view(-1, _COLUMNS).sum(0, dtype=bits.dtype), bits[whole:]])

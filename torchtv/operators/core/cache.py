"""A cache for what an operator derives from its own tensors, which cannot go stale."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.func import debug_unwrap

from torchtv.common.checks import this_call
from torchtv.common.devices import may_wait
from torchtv.common.internals import is_under_func, outside_func, write_count
from torchtv.common.tensors import full_precision, is_concrete, is_traced

T = TypeVar("T")

_COLUMNS = 1021  # of a checksum; a prime, so that no axis of an array lines up with it


class Cache:
    """Values that are dropped whenever one of their source tensors is replaced or written to."""

    def __init__(self) -> None:
        self.entries: dict[tuple[str, tuple[Hashable, ...]], Any] = {}
        self.sources: list[Tensor] = []  # held so that their identities cannot be reused
        self.stamp: list[tuple[int, int, int]] = []
        #: Writes through `.data` or NumPy leave no other trace than in these.
        self.checksums: list[Tensor] = []
        #: How an opaque operator answered a probe of each kind.
        self.answers: dict[Hashable, Tensor] = {}
        self.adjoint_tested = False
        #: Once the operator can no longer change: the entries that a trace may read, for any batch.
        self.frozen: dict[Hashable, Any] | None = None

    def freeze(self) -> None:
        """Tensors are copied, since an export fails on a complex view of a real one."""
        self.frozen = {
            (name, *kind[:2]): x.clone() if isinstance(x, Tensor) else x
            for (name, kind), x in self.entries.items()
        }

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()  # copies and pickles start empty


def cached(operator: Any, name: str, like: Tensor, build: Callable[[], T]) -> T:
    """Return `build()`, from the operator's cache if the operator is unchanged."""
    cache = operator._cache
    if cache.frozen and (name, like.dtype, like.device) in cache.frozen:
        return cache.frozen[name, like.dtype, like.device]
    kind = like.dtype, like.device, operator._probe_shape(like)
    if not (is_concrete(like) and _is_usable(operator, like, kind)):
        with full_precision(like):
            return build()
    entries = cache.entries
    if (name, kind) not in entries:  # inference tensors would break a later backward pass
        with torch.inference_mode(False), torch.no_grad(), full_precision(like):
            entries[name, kind] = build()
    return entries[name, kind]


def probed(operator: Any, name: str, like: Tensor, build: Callable[[Tensor], T]) -> T:
    """As `cached`, for a `build(like)` that branches on values, which `torch.func` would hide."""
    may_leave = not (operator.opaque or is_traced(like)) and is_under_func(like)
    if outside_func and may_leave and all([debug_unwrap(x) is x for x in operator._tensors()]):
        shape, dtype, device = like.shape, like.dtype, like.device
        with outside_func():
            return probed(
                operator, name, torch.zeros((), dtype=dtype, device=device).expand(shape), build
            )
    return operator.cached(name, like, lambda: build(like))


def _is_usable(operator: Any, like: Tensor, kind: Hashable) -> bool:
    """False if nothing may be kept: trained tensors need a fresh graph."""
    usable, cache = getattr(this_call, "usable", None), operator._cache
    usable = {} if usable is None else usable
    if cache not in usable:
        usable |= _drop_stale(operator, may_wait(like))
    if not (operator.opaque and usable[cache]):
        return usable[cache]
    if (key := (cache, kind, torch.is_grad_enabled())) not in usable:
        new, old = operator(operator._probe(like)), cache.answers.get(kind)
        usable[key] = not new.requires_grad
        if usable[key] and may_wait(like):
            same = old is not None and old.shape == new.shape
            if not (same and torch.allclose(old, new, rtol=1e-5, atol=0)):
                cache.entries = {k: x for k, x in cache.entries.items() if k[1] != kind}
                cache.answers[kind] = new
    return usable[key]


def _drop_stale(operator: Any, compare: bool) -> dict[Cache, bool]:
    """Check the caches of the operator and of its parts, with one wait for each device."""
    usable = {}
    sums: dict[int, Tensor] = {}
    pairs: list[tuple[Tensor, Tensor]] = []
    for part in operator.modules():
        if not isinstance(cache := vars(part).get("_cache"), Cache):
            continue
        sources = part._tensors()
        usable[cache] = not any([x.requires_grad or x.is_inference() for x in sources])
        if not usable[cache]:
            cache.entries, cache.stamp = {}, []
            continue
        dense = [x for x in sources if x.layout == torch.strided]
        stamp = [(id(x), write_count(x), x.data_ptr()) for x in dense]
        if stamp == cache.stamp and not compare:
            continue
        sums |= {id(x): _checksum(x) for x in dense if id(x) not in sums}
        checksums = [sums[id(x)] for x in dense]
        if stamp == cache.stamp:
            pairs += zip(cache.checksums, checksums)
        else:
            cache.entries = {}
        cache.sources, cache.stamp, cache.checksums = sources, stamp, checksums
    for device in {new.device for _, new in pairs}:
        old, new = zip(*[pair for pair in pairs if pair[1].device == device])
        if not torch.equal(torch.cat(old), torch.cat(new)):
            for cache in usable:
                cache.entries = {}
    return usable


def _checksum(x: Tensor) -> Tensor:
    """Sums of the bits, wrapping around, in columns: one pass that notices moved entries too."""
    bits = x.resolve_conj().resolve_neg().reshape(-1).contiguous()
    bits = bits.view(torch.int32 if x.itemsize >= 4 else torch.uint8)
    whole = len(bits) - len(bits) % _COLUMNS
    if whole <= 4 * _COLUMNS:
        return bits.clone()
    return torch.cat([bits[:whole].view(-1, _COLUMNS).sum(0, dtype=bits.dtype), bits[whole:]])

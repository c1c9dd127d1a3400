"""How a kernel runs: on the threads of PyTorch's own OpenMP pool.

A second pool would fight the first, whose threads spin for a while after each operation.
"""

import collections
import ctypes
import functools
import math
import operator
import os
import struct
import threading
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.common.internals import LIBRARY
from torchtv.kernels.cpu.runtime import simd
from torchtv.kernels.dispatch import BuildError, reason

#: Below this many numbers per thread, waking it costs more than it saves.
_GRAIN = 2**13
_KEPT_BYTES = 2**25  # of work space, for each Python thread
_CODES = {
    simd.Reals: "P",
    simd.Indices: "P",
    simd.Constant: "q",
    simd.Sizes: "qqq",
    simd.Factors: "ddd",
    int: "q",
    float: "d",
}
_SINGLE = (torch.float32, torch.complex64, torch.int32)
_DOUBLE = (torch.float64, torch.complex128, torch.int32)
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_char_p)

#: A step holds two fields, and a review of it a third.
SPARE_FIELDS: collections.deque[Tensor] = collections.deque(maxlen=3)
_SMALLEST_SPARE = 2**20  # bytes; below that, the pages cost less than keeping them does
_lent: set[int] = set()  # the ids of the blocks that fields are using

_kept = threading.local()
_forked = False
_loading = threading.Lock()


def _after_fork() -> None:
    """The child has none of the parent's threads, and OpenMP would wait for them for ever."""
    global _forked, _loading
    _forked, _loading = True, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def threads_for(work: int) -> int:
    if _forked or work < 2 * _GRAIN or _openmp() is None:
        return 1
    return min(torch.get_num_threads(), work // _GRAIN)


def scratch(like: Tensor, size: int) -> Tensor:
    """Work space for one call. No result depends on what it holds; fresh pages are merely slow."""
    kept = vars(_kept).get(name := "double" if like.dtype is torch.float64 else "single")
    if kept is None or kept.numel() < size:
        kept = like.new_zeros(size)
        if kept.nbytes <= _KEPT_BYTES:
            vars(_kept)[name] = kept
    return kept


def new_field(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`, in the memory of an earlier field that nothing refers to any more.

    The C library hands such blocks back to the system, and fresh pages double a step's time.
    """
    size = math.prod(shape) * like.itemsize
    if size < _SMALLEST_SPARE:
        return like.new_empty(shape)
    try:
        block = SPARE_FIELDS.pop()
    except IndexError:
        block = None
    if block is None or len(block) != size:
        block = like.new_empty(size, dtype=torch.uint8)
    loan = block.numpy()  # it lives as long as any tensor in that memory
    _lent.add(id(block))
    weakref.finalize(loan, _take_back, block)
    return torch.frombuffer(loan, dtype=like.dtype).view(shape).detach()


def _take_back(block: Tensor) -> None:
    """Large spares last only while some field is in use, which is until the solve ends."""
    _lent.discard(id(block))
    SPARE_FIELDS.append(block)
    if not _lent and any(len(spare) > _KEPT_BYTES for spare in SPARE_FIELDS.copy()):
        SPARE_FIELDS.clear()


@functools.cache
def _openmp() -> tuple[Any, int, int, int] | None:
    """GNU's, LLVM's and Intel's runtimes all export GNU's way to start a team."""
    try:
        library = ctypes.CDLL(LIBRARY)
        queries = (library.omp_get_thread_num, library.omp_get_num_threads, library.GOMP_barrier)
        start = library.GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = (_Entry, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint), None
    rank, size, barrier = (ctypes.cast(query, ctypes.c_void_p).value or 0 for query in queries)
    return start, rank, size, barrier


class Pinned:
    """Contiguous tables in the loop's precision, whose `pointers` a kernel takes unchecked."""

    def __init__(self, *tensors: Tensor) -> None:
        self.tensors = [x.contiguous() for x in tensors]
        self.pointers = [x.data_ptr() for x in self.tensors]

    def __reduce__(self) -> tuple[Any, ...]:
        return Pinned, tuple(self.tensors)


class Kernel:
    """Decorates `loop(part, parts, *arguments)`; it is called as `kernel(threads, *arguments)`.

    Tensors come first, and the first of them gives the precision. Those that are only read are
    made contiguous in that precision; those that are written must be so already. A triple is
    passed as three numbers.
    """

    def __init__(self, loop: Callable[..., None]) -> None:
        self.loop = loop
        kinds = [kind for kind in list(loop.__annotations__.values())[2:-1] for _ in _CODES[kind]]
        self.codes = "PP" + "".join(_CODES[kind][0] for kind in kinds)
        self.pack = struct.Struct(self.codes).pack
        self.tensors = self.codes.count("P") - 2
        self.constants = [i for i, kind in enumerate(kinds) if kind is simd.Constant]
        self.variant = operator.itemgetter(*self.constants) if self.constants else lambda _: ()
        self.entries: dict[tuple[bool, Any], Any] = {}

    def __call__(self, threads: int, *arguments: Any) -> None:
        double = arguments[0].dtype in _DOUBLE
        accepted = _DOUBLE if double else _SINGLE
        real, pointers, copies = accepted[0], [], []  # the copies live until the loop has run
        for x in arguments[: self.tensors]:
            if x is None:
                x = 0
            elif type(x) is not int:
                usable = x.dtype is real or (x.dtype in accepted and not x.is_conj())
                if not (usable and x.is_contiguous()):
                    x = x if x.dtype in accepted else x.to(accepted[x.is_complex()])
                    copies.append(x := x.resolve_conj().resolve_neg().contiguous())
                x = x.data_ptr()
            pointers.append(x)
        key, numbers = (double, self.variant(arguments)), arguments[self.tensors :]
        entry = self.entries.get(key) or self._load(key, arguments)
        if threads > 1 and (team := _openmp()):
            team[0](entry, self.pack(team[1], team[2], *pointers, *numbers), threads, 0)
        else:
            entry(self.pack(0, 0, *pointers, *numbers))

    def _load(self, key: tuple[bool, Any], arguments: tuple[Any, ...]) -> Any:
        constants = {slot + 2: int(arguments[slot]) for slot in self.constants}
        barrier = team[3] if (team := _openmp()) else 1  # without a team it is never called
        with _loading:
            if key not in self.entries:
                try:
                    from torchtv.kernels.cpu.runtime.cache import address_of

                    address = address_of(self.loop, key[0], self.codes, constants, barrier)
                except Exception as error:  # Numba's and LLVM's failures have no common type
                    raise BuildError(reason(error)) from error
                self.entries[key] = _Entry(address)
        return self.entries[key]

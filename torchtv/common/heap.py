"""Let a loop's large temporaries reuse their memory on Linux.

glibc hands large blocks back to the system as soon as they are freed, and touching fresh pages
takes several times as long as the arithmetic on them. But it serves any request from a gap in its
heap, if one is large enough. A gap costs nothing until it is used.
"""

import contextlib
import functools
import sys

import torch
from torch import Tensor

from torchtv.common.devices import is_plain
from torchtv.common.internals import without_modes

_BLOCK = 31 * 2**20  # glibc takes only blocks below 32 MiB from its heap
_LASTING_BLOCKS, _MOST_BLOCKS = 5, 256
_IMAGES = 600  # about what a network with 24 filters holds at once


def heap_room(image: Tensor) -> Tensor | None:
    """A gap for work on such images, which stays open for as long as the result is kept."""
    blocks = _IMAGES * image.nbytes // _BLOCK if is_plain(image) else 0
    return _gap(min(blocks, _MOST_BLOCKS)) if blocks > _LASTING_BLOCKS else None


@functools.cache
def lasting_room() -> Tensor | None:
    """A gap for smaller work, which stays open."""
    _gap(0)  # glibc has to see one such block freed before it uses the heap for them
    return _gap(_LASTING_BLOCKS)


def _gap(blocks: int) -> Tensor | None:
    """The last of a row of blocks, which keeps the heap from shrinking over the others."""
    if sys.platform != "linux":
        return None
    with without_modes(), contextlib.suppress(RuntimeError):  # the address space may be limited
        row = [torch.empty(_BLOCK, dtype=torch.uint8, device="cpu") for _ in range(blocks + 1)]
        return max(row, key=Tensor.data_ptr)
    return None

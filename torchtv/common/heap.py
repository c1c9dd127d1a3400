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

_BLOCK = 31 * 2**20  # glibc takes only blocks below 32 MiB from its heap
_LASTING_BLOCKS, _MOST_BLOCKS = 5, 256
_IMAGES = 600  # about what a network with 24 filters holds at once


def heap_room(image: Tensor) -> Tensor | None:
    """A gap for work on such images, which stays open for as long as the result is kept."""
    if sys.platform != "linux" or not is_plain(image) or image.nbytes * _IMAGES < _BLOCK:
        return None
    _lasting_gap()
    blocks = _IMAGES * image.nbytes // _BLOCK
    return _gap(min(blocks, _MOST_BLOCKS)) if blocks > _LASTING_BLOCKS else None


@functools.cache
def _lasting_gap() -> Tensor | None:
    _gap(0)  # glibc has to see one such block freed before it uses the heap for them
    return _gap(_LASTING_BLOCKS)


def _gap(blocks: int) -> Tensor | None:
    """The last of a row of blocks, which keeps the heap from shrinking over the others."""
    with contextlib.suppress(RuntimeError):  # under a limit on address space
        row = [torch.empty(_BLOCK, dtype=torch.uint8, device="cpu") for _ in range(blocks + 1)]
        return max(row, key=Tensor.data_ptr)
    return None

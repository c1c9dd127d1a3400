"""Apply a layer of `TVNet` to large input a piece at a time, with the same result.

A layer makes dozens of temporaries. The C library takes large ones from the system each time, and
on a CPU their fresh pages cost as much as the convolutions.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.common.devices import is_plain

_PIXELS = 2**17  # with 16 channels, 8 MB: glibc keeps a few such blocks for reuse
#: The rows that an output depends on, each way: five 3 × 3 filters in turn, at half the resolution.
_REACH = 10
_FEWEST_ROWS = 6 * _REACH  # of a band, so that its margins add a third at most


def in_pieces(layer: Callable[..., Any], u: Tensor, *others: Any) -> Any:
    """`layer(u, *others)`, whose arguments and results are nested tuples of `(N, C, ., .)`."""
    if torch.is_grad_enabled() or not is_plain(u) or u.numel() <= 2 * _PIXELS:
        return layer(u, *others)
    count, _, height, width = u.shape
    if count > 1:
        size = max(1, _PIXELS // (height * width))
        groups = (
            _mapped(lambda x, n=n: x[n : n + size], (u, *others)) for n in range(0, count, size)
        )
        return _mapped(lambda *parts: torch.cat(parts), *(in_pieces(layer, *x) for x in groups))
    size, bands = max(_PIXELS // width, _FEWEST_ROWS) // 2 * 2, []
    for top in range(0, height, size):
        first = max(top - _REACH, 0)
        band = _rows((u, *others), first, top + size + _REACH, height)
        bands.append(_rows(layer(*band), top - first, top - first + size, band[0].shape[-2]))
    return _mapped(lambda *parts: torch.cat(parts, -2), *bands)


def _rows(nested: Any, first: int, last: int, height: int) -> Any:
    """Even `first` to `last` of `height`, at each tensor's own resolution."""

    def cut(x: Tensor) -> Tensor:
        if x.shape[-2] == height:
            return x[..., first:last, :]
        # A sample's tuning has no rows.
        return x if x.shape[-2:] == (1, 1) else x[..., first // 2 : last // 2, :]

    return _mapped(cut, nested)


def _mapped(function: Callable[..., Tensor], *nested: Any) -> Any:
    if not isinstance(first := nested[0], tuple):
        return None if first is None else function(*nested)
    return getattr(first, "_make", tuple)(_mapped(function, *x) for x in zip(*nested))

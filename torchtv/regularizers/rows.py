"""Between a step's tensors and a regulariser's, which has a row for each of its images."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Rows(NamedTuple):
    """A row is `shape`, or `(channels, *shape)` if they are coupled; complex parts alternate.

    Responses of any shape become a field of whole images, padded with zeros.
    """

    shape: tuple[int, ...]
    channels: int
    coupled: bool
    complex: bool

    def of(self, u: Tensor) -> Tensor:
        axis = -len(self.shape) - 1
        if not self.coupled:
            return u.flatten(axis - 1, axis)
        parts = u.unflatten(axis, (self.channels, -1)).transpose(axis - 1, axis)
        return parts.flatten(axis - 2, axis - 1)

    def planes(self, rows: Tensor) -> Tensor:
        axis = -len(self.shape) - 1
        if not self.coupled:
            return rows.unflatten(axis, (-1, self.channels * (1 + self.complex)))
        parts = rows.unflatten(axis - 1, (-1, 1 + self.complex))
        return parts.transpose(axis - 1, axis).flatten(axis - 1, axis)

    def field(self, v: Tensor) -> Tensor:
        v = torch.stack([v.real, v.imag], 1).flatten(0, 1) if v.is_complex() else v
        row = (self.channels, *self.shape) if self.coupled else self.shape
        if missing := -math.prod(v.shape[1:]) % math.prod(row):
            v = torch.nn.functional.pad(v.reshape(v.shape[0], -1), (0, missing))
        return self.planes(v.reshape(v.shape[0], -1, *row).movedim(1, 0))

    def responses(self, field: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The inverse of `field`, for real responses of this shape."""
        v = self.of(field).movedim(0, 1)
        if math.prod(v.shape[1:]) != math.prod(shape):
            v = v.flatten(1)[:, : math.prod(shape)]
        return v.reshape(v.shape[0], *shape)

    def joined(self, v: Tensor) -> Tensor:
        return torch.complex(v[0::2], v[1::2]) if self.complex else v

    def beside(self, x: Tensor, v: Tensor) -> Tensor:
        """A number per sample or pixel, `(N, 1, ...)`, made to broadcast against the joined v."""
        count, sizes = 1 if self.coupled else self.channels, x.shape[2:]
        sizes = sizes if math.prod(sizes) > 1 else sizes[:0]
        rows = x.expand(v.shape[0] // count, count, *x.shape[2:])
        return rows.reshape(-1, *[1] * (v.ndim - 1 - len(sizes)), *sizes)

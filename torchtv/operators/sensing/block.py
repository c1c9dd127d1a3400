"""Block compressive sensing: one small matrix applied to every tile of the image."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.checks import check_count
from torchtv.common.tensors import as_float
from torchtv.operators.base import DataStep
from torchtv.operators.core.products import GramFactors, multiply
from torchtv.operators.sensing.dense import MatrixOperator
from torchtv.operators.traits import Traits

_COLOURS = 3


class Block(MatrixOperator):
    """f_b = M vec(x_b) for every `block` × `block` tile x_b, with M of shape (m, block²).

    The image is padded with zeros at the right and bottom to whole tiles. Maps `(..., H, W)` to
    `(..., tiles · m)`, tiles in reading order. An M with 3 · block² columns sees the colours of
    `(..., 3, H, W)` together, one after another in each row.

    >>> A = operators.Block(torch.ones(3, 16), (8, 10), block=4)
    >>> A(torch.ones(8, 10)).shape
    torch.Size([18])
    """

    self_contained = True

    def __init__(self, matrix: Any, shape: tuple[int, ...], block: int = 33) -> None:
        super().__init__(shape, None)
        check_count(block, "block")
        if len(self.shape) != 2:
            raise ValueError(f"shape must be (H, W) for Block, got {self.shape}")
        self.block = block
        self._grid = tuple(-(-size // block) for size in self.shape)
        matrix = as_float(matrix, "matrix")
        self.mixes_channels = matrix.shape[-1:] == (_COLOURS * block**2,)
        columns = math.prod(self._channels) * block**2
        rows = self._store(matrix, columns, f"a {block} x {block} block")
        self.measurement_shape = (self._grid[0] * self._grid[1] * rows,)

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(raw_patterns=True, shows_light=self._shows_light, group=len(self.matrix))

    @property
    def _channels(self) -> tuple[int, ...]:
        return (_COLOURS,) * self.mixes_channels

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return *self._channels, *self.shape

    def _forward(self, x: Tensor) -> Tensor:
        (height, width), x = self.shape, self._accept(x, "x", self._sample_shape)
        x = pad(x, (0, -width % self.block, 0, -height % self.block))
        tiles = x.unflatten(-1, (-1, self.block)).unflatten(-3, (-1, self.block)).transpose(-3, -2)
        tiles = tiles.movedim(-5, -3).flatten(-3) if self.mixes_channels else tiles.flatten(-2)
        return multiply(tiles, self._matrix(x).mT).flatten(-3)

    def _adjoint(self, f: Tensor) -> Tensor:
        tiles = multiply(self._per_tile(f), self._matrix(f).conj())
        x = tiles.unflatten(-1, (*self._channels, self.block, self.block))
        x = (x.movedim(-3, -5) if self.mixes_channels else x).transpose(-3, -2)
        return x.flatten(-2).flatten(-3, -2)[..., : self.shape[0], : self.shape[1]]

    def _per_tile(self, f: Tensor) -> Tensor:
        return f.unflatten(-1, (*self._grid, len(self.matrix)))

    def _bands(self, axis: int) -> list[tuple[slice, int]]:
        """The whole tiles along an axis and the cut one, each with its extent in pixels."""
        whole, rest = divmod(self.shape[axis], self.block)
        bands = [(slice(0, whole), self.block if whole else 0), (slice(whole, None), rest)]
        return [(tiles, extent) for tiles, extent in bands if extent]

    def _factors(self, like: Tensor, height: int, width: int) -> GramFactors:
        """A tile cut by the edge sees only some columns, so it has its own factorisation."""

        if height == width == self.block:
            return self._whole_factors(like)

        def factorise() -> GramFactors:
            patterns = self._matrix(like).unflatten(-1, (-1, self.block, self.block))
            return GramFactors(patterns[..., :height, :width].flatten(1))

        return self.cached(f"factors {height} {width}", like, factorise)

    def _norm(self, like: Tensor) -> Tensor:
        height, width = (min(size, self.block) for size in self.shape)
        return self._factors(like, height, width).norm()

    def data_step(self, f: Tensor) -> DataStep | None:
        if (closed_form := super().data_step(f)) is not None:
            return closed_form
        regions = [
            [(down, across, self._factors(f, height, width)) for across, width in self._bands(1)]
            for down, height in self._bands(0)
        ]

        def step(v: Tensor, damping: Tensor) -> Tensor:
            damping = damping if self.mixes_channels else damping[..., None]
            residual = self._per_tile(f - self(v))
            solved = [
                [factors.solve(residual[..., i, j, :], damping) for i, j, factors in row]
                for row in regions
            ]
            return v + self.adjoint(
                torch.cat([torch.cat(row, -2) for row in solved], -3).flatten(-3)
            )

        return step

"""The ℓ1 norm of an undecimated wavelet transform."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv.common.checks import check_count
from torchtv.common.shortcuts import stands_in_for
from torchtv.kernels.grid import scaled_by
from torchtv.regularizers.filters import Boundary, SparseResponses
from torchtv.regularizers.options import axis_factors


class Wavelets(SparseResponses):
    """The ℓ1 norm of the details of the undecimated Haar transform, in any dimension and size.

    It is the mean, over all shifts of the image, of that norm for the orthonormal transform, up to
    a constant factor. The details are those of PyWavelets' `swtn(norm=True)`, with each coarser
    level weighted by a further 2^(−ndim/2).

    Args:
        levels: the number of scales.
        boundary: "periodic" joins opposite edges; "neumann" leaves out the details that would.
        axis_weights: a fixed factor for the differences along each axis.

    >>> A = operators.PartialDCT((32, 32))
    >>> torchtv.reconstruct(A(torchtv.phantom(32)), A, regularizer=torchtv.Wavelets()).shape
    torch.Size([32, 32])
    """

    self_contained = True
    _arguments = ("levels", "boundary", "axis_weights")

    def __init__(
        self,
        *,
        levels: int = 2,
        boundary: Boundary = "periodic",
        axis_weights: Sequence[float] | None = None,
    ) -> None:
        super().__init__(boundary, axis_weights)
        check_count(levels, "levels")
        self.levels = levels

    def analyze(self, u: Tensor) -> Tensor:
        details, coarse = [], u[:, None]
        for level, axes in enumerate(self._axes(u.shape[1:])):
            bands = coarse * _factor(level, len(axes))
            for axis, weight in axes.items():
                ahead = bands.roll(-(2**level), axis)
                bands = torch.cat([bands + ahead, scaled_by(bands - ahead, weight)], 1)
            coarse = bands[:, :1]
            details.append(bands[:, 1:])
        return torch.cat(details, 1)

    @stands_in_for(analyze)
    def synthesize(self, v: Tensor) -> Tensor:
        """The adjoint of `analyze`."""
        levels, coarse = self._axes(v.shape[2:]), torch.zeros_like(v[:, :1])
        parts = v.split([2 ** len(axes) - 1 for axes in levels], 1)
        for level, (axes, details) in reversed(list(enumerate(zip(levels, parts)))):
            bands = torch.cat([coarse, details], 1)
            for axis, weight in list(axes.items())[::-1]:
                sums, differences = bands.chunk(2, 1)
                differences = scaled_by(differences, weight)
                bands = sums + differences + (sums - differences).roll(2**level, axis)
            coarse = bands * _factor(level, len(axes))
        return coarse[:, 0]

    @stands_in_for(analyze)
    def is_convolution(self) -> bool:
        return True

    @stands_in_for(analyze, synthesize)
    def as_bank(self, like: Tensor) -> tuple[Tensor, int] | None:
        """The details read ahead of their pixel, so the responses lie behind an impulse."""
        side = 2**self.levels
        if not side <= min(8, *like.shape[2:]):  # more levels are faster one after another
            return None
        impulse = like.new_zeros(1, side, side)
        impulse[0, -1, -1] = 1
        return self.analyze(impulse)[0], side // 2 - 1

    def reach(self, shape: Sequence[int]) -> list[list[tuple[int, int]]]:
        return [
            [(0, (2 ** (level + 1) - 1) * (axis in axes)) for axis in range(-len(shape), 0)]
            for level, axes in enumerate(self._axes(shape))
            for _ in range(2 ** len(axes) - 1)
        ]

    def _axes(self, shape: Sequence[int]) -> list[dict[int, float]]:
        """For each level, the axes that are long enough to have its details, with their weights."""
        axes = list(zip(range(-len(shape), 0), shape, axis_factors(self.axis_weights, (*shape,))))
        spans = [2 if self.boundary == "periodic" else 2 << level for level in range(self.levels)]
        levels = [{axis: c for axis, size, c in axes if size >= span} for span in spans]
        return [level for level in levels if level] or [{-1: 1.0}]

    def extra_repr(self) -> str:
        return f"levels={self.levels}, boundary={self.boundary!r}"


def _factor(level: int, ndim: int) -> float:
    return 2.0 ** (-ndim * (1.5 if level else 1))

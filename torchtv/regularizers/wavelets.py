"""The ℓ1 norm of an undecimated wavelet transform."""

import torch
from torch import Tensor

from torchtv.common.checks import check_count
from torchtv.common.shortcuts import stands_in_for
from torchtv.regularizers.filters import Boundary, SparseResponses


class Wavelets(SparseResponses):
    """The ℓ1 norm of the details of the undecimated Haar transform, in any dimension and size.

    It is the mean, over all shifts of the image, of that norm for the orthonormal transform, up to
    a constant factor. The details are those of PyWavelets' `swtn(norm=True)`, with each coarser
    level weighted by a further 2^(−ndim/2).

    Args:
        levels: the number of scales.
        boundary: "periodic" joins opposite edges; "neumann" leaves out the details that would.

    >>> A = operators.PartialDCT((32, 32))
    >>> torchtv.reconstruct(A(torchtv.phantom(32)), A, regularizer=torchtv.Wavelets()).shape
    torch.Size([32, 32])
    """

    self_contained = True

    def __init__(self, *, levels: int = 2, boundary: Boundary = "periodic") -> None:
        super().__init__(boundary)
        check_count(levels, "levels")
        self.levels = levels

    def analyze(self, u: Tensor) -> Tensor:
        ndim, details, coarse = u.ndim - 1, [], u[:, None]
        for level in range(self.levels):
            bands = coarse * _factor(level, ndim)
            for axis in range(-ndim, 0):
                ahead = bands.roll(-(2**level), axis)
                bands = torch.cat([bands + ahead, bands - ahead], 1)
            coarse = bands[:, :1]
            details.append(bands[:, 1:])
        return torch.cat(details, 1)

    @stands_in_for(analyze)
    def synthesize(self, v: Tensor) -> Tensor:
        """The adjoint of `analyze`."""
        ndim, coarse = v.ndim - 2, torch.zeros_like(v[:, :1])
        for level, details in reversed(list(enumerate(v.chunk(self.levels, 1)))):
            bands = torch.cat([coarse, details], 1)
            for axis in reversed(range(-ndim, 0)):
                sums, differences = bands.chunk(2, 1)
                bands = sums + differences + (sums - differences).roll(2**level, axis)
            coarse = bands * _factor(level, ndim)
        return coarse[:, 0]

    def reach(self, ndim: int) -> list[list[tuple[int, int]]]:
        levels = [level for level in range(self.levels) for _ in range(2**ndim - 1)]
        return [[(0, 2 ** (level + 1) - 1)] * ndim for level in levels]

    def extra_repr(self) -> str:
        return f"levels={self.levels}, boundary={self.boundary!r}"


def _factor(level: int, ndim: int) -> float:
    return 2.0 ** (-ndim * (1.5 if level else 1))

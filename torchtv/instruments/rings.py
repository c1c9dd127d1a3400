"""Rings: a detector cell whose gain is off adds the same error to every view."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_WIDTHS = 0.01, 2  # half the widest stripe, as a share of the detector and at least in cells
_PARTS = 4


def _offsets(sinogram: Tensor) -> Tensor:
    """What lifts each cell's mean above the median of its neighbours'. Edges stay, as steps."""
    half = max(round(_WIDTHS[0] * sinogram.shape[-1]), _WIDTHS[1])
    around = pad(sinogram[None], (half, half), "replicate")[0].unfold(-1, 2 * half + 1, 1)
    return sinogram - around.median(-1).values


def has_rings(sinogram: Tensor) -> bool:
    """Whether the offsets keep their sign through all quarters of the scan, in many cells.

    By chance they do in one cell of eight at most.
    """
    if len(sinogram) < 4 * _PARTS:
        return False
    means = torch.stack([part.mean(0) for part in sinogram.tensor_split(_PARTS)])
    steady = _offsets(means).sign().sum(0).abs() == _PARTS
    return bool(steady.float().mean() > 1 / 4)


def without_rings(sinogram: Tensor) -> Tensor:
    """The object's own details move from view to view, and so leave the mean smooth."""
    return sinogram - _offsets(sinogram.mean(0, keepdim=True))

"""Preparing a raw sensor image and its point-spread function."""

import torch
from torch import Tensor


def binned(x: Tensor, side: int) -> Tensor:
    """The mean of each whole cell of `side` × `side` pixels."""
    if side > min(x.shape[-2:]):
        raise ValueError(f"cells of {side} pixels do not fit an image of {tuple(x.shape[-2:])}")
    cells = torch.nn.functional.avg_pool2d(x.reshape(-1, *x.shape[-2:]), side)
    return cells.view(*x.shape[:-2], *cells.shape[-2:])


def dark_level(psf: Tensor) -> float:
    """The mean of the darkest corner, which the light of one point does not reach."""
    height, width = (max(1, size // 50) for size in psf.shape[-2:])
    bands = (psf[..., :height, :], psf[..., -height:, :])
    return min(float(x.mean()) for band in bands for x in (band[..., :width], band[..., -width:]))

"""Simulated noise of cameras and photon counters."""

import io

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import conv2d, pad

_GAMMA = 2.2


def photons(x: Tensor, peak: float, read_noise: float = 0.0) -> Tensor:
    """In the units of x; `read_noise` is in counts."""
    source = torch.Generator().manual_seed(0)
    counts = torch.poisson(x.clamp_min(0) * peak, source)
    return (counts + read_noise * torch.randn(x.shape, generator=source)) / peak


def camera(x: Tensor, peak: float | None, quality: int = 95) -> Tensor:
    """Colour (3, H, W) through a Bayer mosaic, demosaicing and JPEG; None gives no noise."""
    sites = torch.zeros_like(x)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    raw = (x**_GAMMA * sites).sum(0)
    raw = raw if peak is None else photons(raw, peak, 1.5)
    line = torch.tensor([1.0, 2, 1])

    def filled(values: Tensor, known: Tensor) -> Tensor:
        stack = pad(torch.stack([values * known, known])[:, None], (1,) * 4, "reflect")
        total, weight = conv2d(stack, (line[:, None] * line)[None, None])[:, 0]
        return values.where(known > 0, total / weight)

    green = filled(raw, sites[1])
    red, blue = (green + filled(raw - green, sites[k]) for k in (0, 2))
    picture = torch.stack([red, green, blue], -1).clamp(0, 1) ** (1 / _GAMMA)
    file = io.BytesIO()
    Image.fromarray((255 * picture).round().byte().numpy()).save(file, "JPEG", quality=quality)
    return torch.from_numpy(np.array(Image.open(file))).movedim(-1, 0) / 255

"""Simulated photon and camera noise, for the tables of `benchmarks.noise choice`."""

import io

import numpy as np
import torch
from PIL import Image
from skimage import data
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, pad

import torchtv
from benchmarks.common import print_table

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


def loss(y: Tensor, x: Tensor) -> str:
    colour = {"channel_axis": 0} if x.ndim == 3 else {}
    levels = float((y - x).std()) * 2 ** torch.arange(-2, 2.6, 0.5)
    images = [torchtv.denoise(y, noise=level, **colour) for level in (None, *levels.tolist())]
    default, *others = (-10 * (u - x).square().mean().log10() for u in images)
    return f"{max(others) - default:.2f}"


def print_losses() -> None:
    names = ("camera", "grass", "gravel", "brick", "cell", "moon")
    grey = [
        avg_pool2d(torch.tensor(getattr(data, x)()[None, :512, :512] / 255), 4)[0].float()
        for x in names
    ]
    kinds = {
        f"Photons, peak {peak}": lambda x, peak=peak: (photons(x, peak), x) for peak in (8, 30, 100)
    }
    kinds["Mixed"] = lambda x: (photons(x, 30, 2), x)
    kinds["Faint on bright"] = lambda x: (photons(1 + x / 20, 10_000), 1 + x / 20)
    rows = ([kind, *(loss(*make(x)) for x in grey)] for kind, make in kinds.items())
    print_table(["Loss in dB", *names], rows)
    names = ("astronaut", "coffee", "chelsea", "rocket")
    colour = [torch.tensor(getattr(data, x)()[20:276, 100:356]).movedim(-1, 0) / 255 for x in names]
    rows = (
        [f"Camera, peak {peak}", *(loss(camera(x, peak), camera(x, None, 100)) for x in colour)]
        for peak in (100, 2000)
    )
    print_table(["Loss in dB", *names], rows)

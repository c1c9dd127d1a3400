"""Random training problems, each a pure function of its seed, which makes resumption exact."""

import functools
import math
import random
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv import operators
from torchtv.common.tensors import generator
from torchtv.operators.masks import add_noise
from torchtv.operators.sensing.rows import row_count

#: How often each kind of operator is drawn, and the share of its problems that are noisy.
OPERATORS = {
    "block": (0.62, 0.2),
    "dct": (0.12, 0.2),
    "hadamard": (0.08, 0.2),
    "fourier": (0.18, 0.2),
    "identity": (0.11, 1.0),
    "blur": (0.12, 1.0),
    "downsample": (0.04, 0.5),
    "mask": (0.04, 0.3),
    "coils": (0.08, 0.7),
    "radon": (0.06, 0.6),
    "designed": (0.4, 0.2),
}
_SCANNERS = ("fourier", "coils", "radon")  # whose objects lie in empty space
_BLOCK = 33
#: Below this ratio there is little to learn, so only a fifth of the draws may go there.
_SPARSE = 0.08
_CARTOON_SHARE, _POINTS_SHARE = 0.05, 0.03
#: Designed patterns are slow to draw, so their counts are multiples of this, with so many seeds.
_COUNT_STEP, _SEEDS = 11, 4
_designed = functools.cache(operators.designed_patterns)


class Task(NamedTuple):
    x: Tensor
    f: Tensor
    A: operators.Operator
    noise: float


def draw_task(
    images: Sequence[Tensor],
    seed: str,
    *,
    batch_size: int,
    crop: int,
    kinds: Sequence[str],
    ratios: tuple[float, float],
    noise: float,
    cut_tiles: bool,
    points: bool,
) -> Task:
    """Random crops, flipped and turned, under one freshly drawn operator.

    With `cut_tiles`, the image's edge cuts through blocks, so that AAᵀ ≠ I. Free values of τ need
    that: without it they blow up even on other block operators.
    """
    dice = random.Random(seed)
    kind = dice.choices(kinds, [OPERATORS[name][0] for name in kinds])[0]
    low, high = sorted(ratios)
    low = low if dice.random() < 0.25 else min(max(low, _SPARSE), high)
    A = _operator(kind, crop, min(_log_uniform(low, high, dice), 1.0), cut_tiles, dice)
    x = torch.stack([_crop(dice.choice(images), A.shape[0], dice) for _ in range(batch_size)])
    x = torch.stack([_varied(image, kind in _SCANNERS, points, dice) for image in x])
    if isinstance(A, operators.Fourier) and not A.real and dice.random() < 0.6:
        x = x * _phase(A.shape[0], dice)
    sigma = 0.0
    if noise and dice.random() < OPERATORS[kind][1]:
        sigma = _log_uniform(noise / (10 if kind == "identity" else 100), noise, dice)
        sigma *= float(A.gain(x)) if kind in ("radon", "designed") else 1.0
    return Task(x, add_noise(A(x), A, sigma, generator(dice.getrandbits(31))), A, sigma)


def _log_uniform(low: float, high: float, dice: random.Random) -> float:
    return math.exp(dice.uniform(math.log(low), math.log(high)))


def _axes(size: int) -> tuple[Tensor, Tensor]:
    line = torch.linspace(-1, 1, size)
    return line[:, None], line[None, :]


def _ellipse(size: int, radii: tuple[float, float], dice: random.Random) -> Tensor:
    """1 inside and 0 outside, with an edge one pixel wide."""
    down, across = (axis - dice.uniform(-0.7, 0.7) for axis in _axes(size))
    turned = torch.complex(*torch.broadcast_tensors(down, across)) * 1j ** dice.uniform(0, 2)
    a, b = dice.uniform(*radii), dice.uniform(*radii)
    distance = 1 - torch.hypot(turned.real / a, turned.imag / b)
    return (distance * min(a, b) * size / 2 + 0.5).clamp(0, 1)


def _varied(image: Tensor, scanned: bool, points: bool, dice: random.Random) -> Tensor:
    """Photographs lack the flat regions, point sources and empty surroundings of other images."""
    if (draw := dice.random()) > 1 - _POINTS_SHARE and points:
        image = image * dice.choice([0, 0.3, 1, 1])
        count = round(_log_uniform(1, 30, dice))
        for _ in range(count):
            place = dice.randrange(len(image)), dice.randrange(len(image))
            image[place] += _log_uniform(0.5, 100 / count, dice)
    elif draw < _CARTOON_SHARE:
        image = torch.full_like(image, dice.random())
        for _ in range(dice.randint(3, 12)):
            image = image.lerp(
                image.new_tensor(dice.random()), _ellipse(len(image), (0.05, 1), dice)
            )
    if scanned and dice.random() < 0.4:
        return image * _ellipse(len(image), (0.7, 1.6), dice)
    return image


def _phase(size: int, dice: random.Random) -> Tensor:
    down, across = _axes(size)
    angle = dice.uniform(0, 2 * math.pi) + dice.gauss(0, 0.7) * down + dice.gauss(0, 0.7) * across
    return (1j * angle).exp()


def _crop(image: Tensor, size: int, dice: random.Random) -> Tensor:
    top, left = (dice.randrange(extent - size + 1) for extent in image.shape)
    crop = image[top : top + size, left : left + size].rot90(dice.randrange(4))
    return crop.flip(0) if dice.random() < 0.5 else crop


def _operator(
    kind: str, crop: int, ratio: float, cut_tiles: bool, dice: random.Random
) -> operators.Operator:
    seed = dice.getrandbits(31)
    if kind in ("block", "designed"):
        block = min(_BLOCK, crop)
        side = crop // block * block - (dice.randrange(block // 3 + 1) if cut_tiles else 0)
        if kind == "designed":
            count = math.ceil(ratio * block**2 / _COUNT_STEP) * _COUNT_STEP
            rows = _designed((block, block), min(count, block**2), seed=1 + seed % _SEEDS)
        else:
            rows = _orthonormal_rows(block**2, ratio, seed)
        return operators.Block(rows, (side, side), block)
    shape = (1 << crop.bit_length() - 1,) * 2
    if kind == "dct":
        return operators.PartialDCT(shape, ratio, seed=seed)
    if kind == "hadamard":
        coarse_first = dice.random() < 0.3
        return operators.Hadamard(
            shape, ratio, order="zigzag" if coarse_first else "random", seed=seed
        )
    if kind == "identity":
        return operators.Identity(shape)
    if kind == "blur":
        boundary = dice.choice(["periodic", "valid"])
        return operators.Blur(_kernel(shape[0], dice), shape, boundary)  # type: ignore[arg-type]
    if kind == "downsample":
        return operators.Downsample(shape, dice.choice([2, 2, 4]))
    if kind == "mask":
        return operators.Mask(torch.rand(shape, generator=generator(seed)) < 0.1 + 1.5 * ratio)
    if kind == "radon":
        views = max(3, round(1.2 * ratio * shape[0]))
        angles = (torch.arange(views) + dice.random()) * (math.pi / views)
        return operators.Radon(shape, angles * dice.choice([1, 1, 1, 0.7]))
    ratio, pattern = max(ratio, _SPARSE / 2), dice.random()
    if pattern < 0.6:
        mask = operators.variable_density_mask(shape, ratio, decay=dice.uniform(1, 3), seed=seed)
    elif pattern < 0.8:
        mask = operators.radial_mask(shape, max(1, round(1.1 * ratio * shape[0])))
    else:
        mask = operators.cartesian_mask(shape, ratio, center=ratio / 3, seed=seed)
    if kind == "coils":
        return operators.Fourier(mask, coils=_coils(shape[0], dice))
    return operators.Fourier(mask, real=dice.random() < 0.5)


def _kernel(limit: int, dice: random.Random) -> Tensor:
    """A Gaussian, a box or the path of a shaking camera."""
    size, form = min(2 * dice.randint(1, 6) + 1, limit // 2 - 1), dice.random()
    down, across = _axes(size)
    if form < 0.4:
        kernel = (-(down**2 + across**2) / (2 * dice.uniform(0.25, 0.45) ** 2)).exp()
    elif form < 0.6:
        kernel = torch.ones(min(size, 9), min(size, 9))
    else:
        time = torch.linspace(-1, 1, 4 * size)[:, None, None]
        path = (0.9 * time + 1j * dice.uniform(-0.5, 0.5) * time**2) * 1j ** dice.uniform(0, 4)
        near = [1 - (a - b).abs() * size / 2 for a, b in ((down, path.real), (across, path.imag))]
        kernel = (near[0].relu() * near[1].relu()).sum(0)
    return kernel / kernel.sum()


def _coils(size: int, dice: random.Random) -> Tensor:
    """Smooth sensitivities around the image, whose squares sum to 1."""
    count, (down, across) = dice.randint(2, 6), _axes(size)
    places = 1.5 * 1j ** (4 * (torch.arange(count) + dice.random()) / count)
    coils = 1 / (down + 1j * across - places[:, None, None])
    return coils / torch.linalg.vector_norm(coils, dim=0)


def _orthonormal_rows(size: int, ratio: float, seed: int) -> Tensor:
    """Random rows of a random rotation, with the pixels shuffled: a new draw without a new QR."""
    source = generator(seed)
    rows = torch.randperm(size, generator=source)[: row_count(ratio, size)]
    columns = torch.randperm(size, generator=source)
    signs = torch.randint(2, (size,), generator=source) * 2 - 1
    return _rotation(size)[rows].gather(1, columns.expand(len(rows), -1)) * signs


@functools.cache
def _rotation(size: int) -> Tensor:
    return torch.linalg.qr(torch.randn(size, size, generator=generator(size))).Q.contiguous()

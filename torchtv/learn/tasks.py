"""Random training problems, each a pure function of its seed, which makes resumption exact."""

import functools
import math
import random
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv import operators
from torchtv._tensors import generator
from torchtv.operators.noise import add_noise
from torchtv.operators.rows import row_count

#: How often each kind of operator is drawn.
OPERATOR_SHARES = {"block": 0.62, "dct": 0.12, "hadamard": 0.08, "fourier": 0.18}
_BLOCK = 33
_NOISY_SHARE = 0.2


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
) -> Task:
    """Random crops, flipped and turned, under one freshly drawn operator.

    With `cut_tiles`, the image's edge cuts through blocks, so that AAᵀ ≠ I. Unrolled linearised
    steps need that: without it they learn values of τ that blow up on other operators.
    """
    dice = random.Random(seed)
    kind = dice.choices(kinds, [OPERATOR_SHARES[name] for name in kinds])[0]
    ratio = math.exp(dice.uniform(*map(math.log, ratios)))
    A = _operator(kind, crop, min(ratio, 1.0), cut_tiles, dice)
    x = torch.stack([_crop(dice.choice(images), A.shape[0], dice) for _ in range(batch_size)])
    sigma = noise * dice.random() if dice.random() < _NOISY_SHARE else 0.0
    return Task(x, add_noise(A(x), A, sigma, generator(dice.getrandbits(31))), A, sigma)


def _crop(image: Tensor, size: int, dice: random.Random) -> Tensor:
    top, left = (dice.randrange(extent - size + 1) for extent in image.shape)
    crop = image[top : top + size, left : left + size].rot90(dice.randrange(4))
    return crop.flip(0) if dice.random() < 0.5 else crop


def _operator(
    kind: str, crop: int, ratio: float, cut_tiles: bool, dice: random.Random
) -> operators.Operator:
    seed = dice.getrandbits(31)
    if kind == "block":
        block = min(_BLOCK, crop)
        side = crop // block * block - (dice.randrange(block // 3 + 1) if cut_tiles else 0)
        return operators.Block(_orthonormal_rows(block**2, ratio, seed), (side, side), block)
    shape = (1 << crop.bit_length() - 1,) * 2
    if kind == "dct":
        return operators.PartialDCT(shape, ratio, seed=seed)
    if kind == "hadamard":
        coarse_first = dice.random() < 0.3
        return operators.Hadamard(
            shape, ratio, order="zigzag" if coarse_first else "random", seed=seed
        )
    pattern = dice.random()
    if pattern < 0.6:
        mask = operators.variable_density_mask(shape, ratio, decay=dice.uniform(1, 3), seed=seed)
    elif pattern < 0.8:
        mask = operators.radial_mask(shape, max(1, round(1.1 * ratio * shape[0])))
    else:
        mask = operators.cartesian_mask(shape, ratio, center=ratio / 3, seed=seed)
    return operators.Fourier(mask, real=dice.random() < 0.7)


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

"""A filter that is diagonal in the basis of the DCT."""

import functools
import math

import torch
from torch import Tensor

from torchtv.common.devices import is_plain
from torchtv.common.fft import cosine_transform, inverse_cosine_transform

#: Up to this side, a CPU multiplies by the DCT's matrix sooner than it reorders for the FFT, whose
#: length is moreover seldom a fast one.
_LARGEST_MATRIX = 768


def cosine_filter(y: Tensor, response: Tensor, ndim: int) -> Tensor:
    if ndim != 2 or not is_plain(y) or max(y.shape[-2:]) > _LARGEST_MATRIX:
        return inverse_cosine_transform(cosine_transform(y, ndim) * response, ndim)
    down, across = (_matrix(size, y.dtype) for size in y.shape[-2:])
    return down.mT @ ((down @ y @ across.mT) * response) @ across


@functools.lru_cache(4)
def _matrix(size: int, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        k = torch.arange(size, dtype=torch.float64, device="cpu")
        matrix = (k[:, None] * (k + 0.5) * (math.pi / size)).cos() * math.sqrt(2 / size)
        matrix[0] /= math.sqrt(2)
        return matrix.to(dtype)

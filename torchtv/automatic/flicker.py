"""A flickering lamp adds a few sinusoids to a list of readings."""

import math

import torch
from torch import Tensor

from torchtv.common.fft import fast_length
from torchtv.common.tensors import median

_PEAK = 25.0  # times the mean power; that of noise is exponential, and passes it once in 7e10
_SLOWEST = 8  # periods in the scan; slower changes are a drift, or an order of the patterns
_MOST_LINES = 4  # the mains, and its first harmonics
_FINER = 32  # frequencies to a bin, so that a sinusoid keeps its phase through the scan
_OUTLIER = 6.0  # median deviations, which is four standard ones


def _ordinary(f: Tensor) -> tuple[Tensor, Tensor]:
    """About their median, with zeros for the large readings of coarse patterns; and which count."""
    x = f - median(f)[..., None]
    kept = x.abs() <= _OUTLIER * median(x.abs())[..., None]
    return x * kept, kept


def flickers(f: Tensor) -> Tensor:
    """For each list, whether one frequency stands out."""
    if f.shape[-1] <= 4 * _SLOWEST:
        return torch.zeros_like(f[..., :1], dtype=torch.bool)
    x = f - f.mean(-1, keepdim=True)
    limit = _OUTLIER / 2 * x.abs().mean(-1, keepdim=True)
    spectrum = torch.fft.rfft(x.clamp(-limit, limit), fast_length(f.shape[-1]))
    power = torch.view_as_real(spectrum).square().sum(-1)[..., _SLOWEST:]
    return power.amax(-1, keepdim=True) > _PEAK * power.mean(-1, keepdim=True)


def hum(f: Tensor) -> Tensor:
    """The sinusoids that stand out in one list, fitted by least squares."""
    (x, kept), count = _ordinary(f.flatten().cpu().double()), f.numel()
    time, total = torch.arange(count, dtype=x.dtype, device=x.device), torch.zeros_like(x)
    for _ in range(_MOST_LINES):
        power = (
            torch.fft.rfft((x - total) * kept, _FINER * count).abs()[_FINER * _SLOWEST :].square()
        )
        if not power.max() > _PEAK * power.mean():
            break
        phase = time * (math.tau / count * (_SLOWEST + power.argmax() / _FINER))
        waves = torch.stack([phase.cos(), phase.sin()], 1)
        fitted = torch.linalg.lstsq(waves[kept], (x - total)[kept, None]).solution
        total = total + (waves @ fitted)[:, 0]
    return total.to(f).view(f.shape)

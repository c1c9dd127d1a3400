"""The standard test image of TV reconstruction."""

import math

import torch
from torch import Tensor

from torchtv.common.checks import check_count

# Intensity in tenths, half axes, centre and tilt in degrees (Shepp and Logan; contrast by Toft).
_ELLIPSES = (
    (10, 0.69, 0.92, 0.0, 0.0, 0),
    (-8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-2, 0.11, 0.31, 0.22, 0.0, -18),
    (-2, 0.16, 0.41, -0.22, 0.0, 18),
    (1, 0.21, 0.25, 0.0, 0.35, 0),
    (1, 0.046, 0.046, 0.0, 0.1, 0),
    (1, 0.046, 0.046, 0.0, -0.1, 0),
    (1, 0.046, 0.023, -0.08, -0.605, 0),
    (1, 0.023, 0.023, 0.0, -0.606, 0),
    (1, 0.023, 0.046, 0.06, -0.605, 0),
)


def phantom(
    size: int = 128, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """The modified Shepp-Logan phantom, a sum of ten ellipses: `(size, size)`, values in [0, 1].

    >>> torchtv.phantom(128).shape
    torch.Size([128, 128])
    """
    check_count(size, "size")
    axis = torch.linspace(-1, 1, size, dtype=torch.float64, device="cpu")
    x, y = axis[None, :], -axis[:, None]
    tenths = torch.zeros(size, size, dtype=torch.float64, device="cpu")
    for intensity, width, height, x0, y0, tilt in _ELLIPSES:
        cos, sin = math.cos(math.radians(tilt)), math.sin(math.radians(tilt))
        along, across = (x - x0) * cos + (y - y0) * sin, (y - y0) * cos - (x - x0) * sin
        tenths += intensity * ((along / width) ** 2 + (across / height) ** 2 <= 1)
    return (tenths / 10).to(
        device or torch.get_default_device(), dtype or torch.get_default_dtype()
    )

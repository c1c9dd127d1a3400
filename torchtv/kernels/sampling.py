"""The masks and the coil sums of Fourier measurements."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtv.common.checks import all_finite
from torchtv.common.devices import is_plain
from torchtv.common.tensors import times
from torchtv.kernels.dispatch import Draw, Family


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    x, coils = (torch.view_as_complex(draw(*lead, side, side, 2)) for lead in ((2, 3), (3,)))
    mask = (draw(2, 1, side, side) - 0.5).relu()
    return lambda: (apply_mask(x, mask), coil_sum(x.clone(), coils, 2))


family = Family(__name__, _example, back_ends=["triton"])


@family.primitive
def apply_mask(x: Tensor, mask: Tensor) -> Tensor:
    """mask · x, in which NaN and infinity count as nothing where the real mask is zero."""
    if not (is_plain(x) and all_finite(x)):
        x = torch.where((mask == 0) & ~x.isfinite(), 0, x)
    return x * mask


@family.primitive
def coil_sum(x: Tensor, factors: Tensor, ndim: int) -> Tensor:
    """Σ factors · x over the axis before the last `ndim`; x may be overwritten unless tracked."""
    return (x * factors if x.requires_grad else times(x, factors)).sum(-ndim - 1)

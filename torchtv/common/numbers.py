"""Arithmetic on one number per sample. On the host, NumPy takes a fifth of PyTorch's time a call.

A lone sample's number becomes one of NumPy's scalars, which are ten times as quick again. What is
written with operators, `larger` and `smaller` works on any of these.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv.common.devices import is_plain

Numbers = Any
_SCALARS = {torch.float32: np.float32, torch.float64: np.float64}


def to_numbers(on_host: bool, *values: Tensor | float) -> list[Numbers]:
    return [_on_host(x) if isinstance(x, Tensor) else x for x in values] if on_host else [*values]


def _on_host(x: Tensor) -> Numbers:
    return _SCALARS[x.dtype](x.item()) if x.numel() == 1 else x.detach().numpy()


def suits_host(like: Tensor) -> bool:
    return is_plain(like) and not torch.is_grad_enabled()


def quietly(like: Tensor) -> AbstractContextManager[Any]:
    """NumPy would warn of a sample that diverges, which is reported elsewhere."""
    return np.errstate(all="ignore") if suits_host(like) else nullcontext()


def to_tensor(x: Numbers, like: Tensor) -> Tensor:
    if isinstance(x, np.generic):
        return torch.full_like(like, float(x))
    return x if isinstance(x, Tensor) else torch.from_numpy(x)


def larger(x: Numbers, y: Numbers) -> Numbers:
    return x.clamp_min(y) if isinstance(x, Tensor) else np.maximum(x, y)


def smaller(x: Numbers, y: Numbers) -> Numbers:
    return x.clamp_max(y) if isinstance(x, Tensor) else np.minimum(x, y)


def within(x: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    return smaller(larger(x, lower), upper)

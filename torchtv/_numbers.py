"""Arithmetic on one number per sample. On the host, NumPy takes a fifth of PyTorch's time a call.

What is written with operators, `larger` and `smaller` works on the arrays of either.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._devices import is_plain

Numbers = Any


def to_numbers(on_host: bool, *values: Tensor | float) -> list[Numbers]:
    return [x.detach().numpy() if on_host and isinstance(x, Tensor) else x for x in values]


def suits_host(like: Tensor) -> bool:
    return is_plain(like) and not torch.is_grad_enabled()


def quietly(like: Tensor) -> AbstractContextManager[Any]:
    """NumPy would warn of a sample that diverges, which is reported elsewhere."""
    return np.errstate(all="ignore") if suits_host(like) else nullcontext()


def to_tensor(x: Numbers) -> Tensor:
    return x if isinstance(x, Tensor) else torch.from_numpy(x)


def larger(x: Numbers, y: Numbers) -> Numbers:
    return x.clamp_min(y) if isinstance(x, Tensor) else np.maximum(x, y)


def smaller(x: Numbers, y: Numbers) -> Numbers:
    return x.clamp_max(y) if isinstance(x, Tensor) else np.minimum(x, y)

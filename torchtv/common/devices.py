"""What the host may do with a tensor, and arithmetic there on one number per sample.

NumPy takes a fifth of PyTorch's time a call, and its scalars, for a lone sample, a fiftieth. What
is written with operators, `larger` and `smaller` works on any of these.
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtv.common.internals import is_intercepted, is_transformed
from torchtv.common.tensors import is_concrete, real_dtype

Numbers = Any
_SCALARS = {torch.float32: np.float32, torch.float64: np.float64}
#: Whether CPU tensors take the GPU's path: its kernels, no chunks, and its rule for waiting.
EMULATING_GPU = os.environ.get("TORCHTV_KERNELS") == "triton"
#: The host asks a device whether a loop is done only this often, so that its queue stays full.
WAIT_EVERY = 8


def is_plain(x: Tensor) -> bool:
    """Whether `x` is host memory that nothing traces, transforms or intercepts."""
    return (
        not is_transformed(x)
        and x.is_cpu
        and not EMULATING_GPU
        and type(x) in (Tensor, nn.Parameter)
        and not is_intercepted()
    )


def may_wait(x: Tensor) -> bool:
    """Whether the host may read `x`: it has values, and no CUDA graph is being captured."""
    return is_concrete(x) and not ((x.is_cuda or EMULATING_GPU) and _is_capturing())


def _is_capturing() -> bool:
    try:
        return torch.cuda.is_current_stream_capturing()
    except RuntimeError:  # there is no driver
        return False


def in_full_precision(product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`product(x)` for a matrix product that TF32 might round to 10 bits.

    A rounded matrix is still one matrix, but rounding `x` is noise in which no solver settles. So
    the part of `x` that TF32 holds and the rest are multiplied apart.
    """
    if not _may_round(x):
        return product(x)
    spread = x.detach() * (2**13 + 1)  # Veltkamp's splitting
    head = spread - (spread - x.detach())
    return product(head) + product(x - head)


def _may_round(x: Tensor) -> bool:
    if real_dtype(x) != torch.float32 or torch.compiler.is_compiling():
        return False
    if x.is_cuda:
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    if not x.is_cpu or not is_concrete(x):
        return False
    intercepted = is_intercepted()  # as by an emulator
    return intercepted or torch.backends.mkldnn.matmul.fp32_precision in ("tf32", "bf16")  # type: ignore[attr-defined]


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

"""What the host may do with a tensor: read it freely, wait for it, or neither."""

import os

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchtv._tensors import is_concrete

#: Whether CPU tensors take the GPU's path: its kernels, no chunks, and its rule for waiting.
EMULATING_GPU = os.environ.get("TORCHTV_KERNELS") == "triton"
#: The host asks a device whether a loop is done only this often, so that its queue stays full.
WAIT_EVERY = 8


def is_transformed(x: Tensor) -> bool:
    """Whether a compiler, `torch.func` or forward-mode autograd must see every operation."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch._C._is_tracing()
        or torch._C._functorch.is_legacy_batchedtensor(x)
    )


def is_plain(x: Tensor) -> bool:
    """Whether `x` is host memory that nothing traces, transforms or intercepts."""
    return (
        not is_transformed(x)
        and x.is_cpu
        and not EMULATING_GPU
        and type(x) in (Tensor, nn.Parameter)
        and not torch._C._len_torch_dispatch_stack()
    )


def may_wait(x: Tensor) -> bool:
    """Whether the host may read `x`: it has values, and no CUDA graph is being captured."""
    return is_concrete(x) and not ((x.is_cuda or EMULATING_GPU) and _is_capturing())


def _is_capturing() -> bool:
    try:
        return torch.cuda.is_current_stream_capturing()
    except RuntimeError:  # there is no driver
        return False

"""What the host may do with a tensor: read it freely, wait for it, or neither."""

import os

import torch
from torch import Tensor, nn

from torchtv.common.internals import is_intercepted, is_transformed
from torchtv.common.tensors import is_concrete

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

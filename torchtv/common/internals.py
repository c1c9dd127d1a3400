"""All that torchtv takes from PyTorch's private names, with a safe answer where one is missing."""

import contextlib
import importlib
import operator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad


def _find(module: str, name: str) -> Any:
    try:
        return operator.attrgetter(name)(importlib.import_module(module))
    except (ImportError, AttributeError):
        return None


_func_is_active = _find("torch", "_C._are_functorch_transforms_active")
_is_tracing = _find("torch", "_C._is_tracing")
_is_batched = _find("torch", "_C._functorch.is_legacy_batchedtensor")
_dispatch_modes = _find("torch", "_C._len_torch_dispatch_stack")
_CAN_TELL = all([_func_is_active, _is_tracing, _is_batched, hasattr(forward_ad, "_current_level")])

#: The class of tensors that have a shape and a device, but no values.
FakeTensor: Any = _find("torch._subclasses", "FakeTensor") or type("FakeTensor", (), {})
#: A context that hides operations from dispatch modes.
without_modes = (
    _find("torch.utils._python_dispatch", "_disable_current_modes") or contextlib.nullcontext
)
#: A context in which no transform of `torch.func` is at work, or None.
outside_func = _find("torch._functorch.pyfunctorch", "temporarily_clear_interpreter_stack")
#: The shared library through which PyTorch's OpenMP is found, or None.
LIBRARY: str | None = _find("torch", "_C.__file__")


def is_under_func(x: Tensor) -> bool:
    """Whether a transform of `torch.func` is at work."""
    return _func_is_active() if _func_is_active else torch.func.debug_unwrap(x) is not x


def is_transformed(x: Tensor) -> bool:
    """Whether a compiler, `torch.func` or forward-mode autograd must see every operation.

    If PyTorch will not tell, they are taken to, and the formulas run in place of the kernels.
    """
    return (
        torch.compiler.is_compiling()
        or not _CAN_TELL
        or _func_is_active()
        or forward_ad._current_level >= 0
        or _is_tracing()
        or _is_batched(x)
    )


def is_intercepted() -> bool:
    """Whether a dispatch mode may be watching."""
    return _dispatch_modes is None or _dispatch_modes() > 0


def write_count(x: Tensor) -> int:
    """How often `x` has been written to. Without it, a cache still has its checksums."""
    return getattr(x, "_version", 0)


def own_tensors(module: nn.Module) -> list[Tensor | None]:
    """Its parameters and buffers, without its children's. The public way is far slower."""
    try:
        return [*module._parameters.values(), *module._buffers.values()]
    except AttributeError:
        return [*module.parameters(recurse=False), *nn.Module.buffers(module, recurse=False)]


def unwrapped(module: Any) -> Any:
    """The module under `torch.compile` and the wrappers for several devices, in any order."""
    if isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(module.module)
    return unwrapped(module._orig_mod) if hasattr(module, "_orig_mod") else module

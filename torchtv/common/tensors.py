"""Small tensor helpers that every layer shares."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtv.common.internals import FakeTensor, is_under_func

#: One number, or a tensor with one for each sample.
Number = float | Tensor

GAUSSIAN_MEDIAN = 0.6745  # of the absolute value, in standard deviations


def is_traced(x: Tensor) -> bool:
    """Whether `x` stands for a tensor, as under `torch.compile` or `FakeTensorMode`."""
    return torch.compiler.is_compiling() or isinstance(x, FakeTensor) or x.is_meta


def is_concrete(x: Tensor) -> bool:
    """Whether Python may branch on the values of `x`."""
    return not (is_traced(x) or is_under_func(x))


def is_tracked(*inputs: Tensor | None) -> bool:
    """Whether an operation on these would be recorded for a backward pass."""
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)


def full_precision(x: Any) -> AbstractContextManager[Any]:
    """Switch autocast off: half precision is too coarse for data fitting, and FFTs lack it."""
    device = "cpu" if not isinstance(x, Tensor) or x.is_cpu else x.device.type
    if device != "meta" and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()


def as_tensor(value: Any, name: str) -> Tensor:
    """Return tensors as they are, and copy arrays and lists into one."""
    if isinstance(value, Tensor):
        return value
    if np.ma.is_masked(value):
        warnings.warn(
            f"{name} is a masked array, and its masked entries are used like the others; "
            f"pass {name}.filled(value) to say what they should be",
            stacklevel=3,
        )
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(value).__name__}"
        )
    return torch.as_tensor(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def as_float(value: Any, name: str) -> Tensor:
    """As `as_tensor`, with integers and half precision widened to a type that FFTs accept."""
    x = as_tensor(value, name)
    if x.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return x
    if x.is_complex():
        return x.to(torch.complex64)
    if x.is_floating_point():
        return x.float()
    converted = x.to(torch.get_default_dtype())
    may_round = x.itemsize >= 4 and converted.itemsize == 4 and x.numel() and is_concrete(x)
    if may_round and x.layout == torch.strided and converted.abs().max() >= 2**24:
        warnings.warn(
            f"{name} holds integers of 2²⁴ or more, which float32 rounds; "
            "convert it to float64 to keep every digit",
            stacklevel=3,
        )
    return converted


def real_dtype(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype in (torch.float64, torch.complex128) else torch.float32


def complex_dtype(x: Tensor) -> torch.dtype:
    return torch.complex128 if real_dtype(x) == torch.float64 else torch.complex64


def match_precision(x: Tensor, like: Tensor) -> Tensor:
    """`x` in the precision of `like`, staying real or complex."""
    return x.to(complex_dtype(like) if x.is_complex() else real_dtype(like))


def register(module: nn.Module, name: str, x: Tensor) -> None:
    """Attach `x` to `module` as a parameter if it is one, else as a buffer."""
    if isinstance(x, nn.Parameter):
        module.register_parameter(name, x)
    else:
        module.register_buffer(name, lasting(x))


def lasting(x: Tensor) -> Tensor:
    """An inference tensor has no version counter and cannot take part in training later."""
    if is_traced(x) or not x.is_inference():
        return x
    with torch.inference_mode(False):
        return x.clone()


def inner(x: Tensor, y: Tensor, ndim: int) -> Tensor:
    """Real inner product over the last `ndim` dimensions, which are kept with size 1."""
    dims = tuple(range(-ndim, 0))
    if x.is_complex():
        product = torch.view_as_real(x.resolve_conj()) * torch.view_as_real(y.resolve_conj())
        return product.flatten(-2).sum(dims, keepdim=True)
    return (x * y).sum(dims, keepdim=True)


def dot(x: Tensor, y: Tensor, ndim: int) -> Tensor:
    """As `inner`, and over a field's first dimension too, which lies before the samples'."""
    product = inner(x, y, ndim)
    return product.sum(0) if x.ndim > ndim + 1 else product


def length_of(x: Tensor, ndim: int) -> Tensor:
    """The 2-norm that belongs to `dot`."""
    x = torch.view_as_real(x).flatten(-2) if x.is_complex() else x
    lengths = torch.linalg.vector_norm(x, dim=tuple(range(-ndim, 0)), keepdim=True)
    return torch.linalg.vector_norm(lengths, dim=0) if x.ndim > ndim + 1 else lengths


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where the denominator is not positive, with finite gradients."""
    denominator = denominator if denominator.is_floating_point() else denominator.float()
    denominator = torch.threshold(denominator, 0.0, math.inf)
    return (
        numerator * denominator.reciprocal() if numerator.is_complex() else numerator / denominator
    )


def or_one(x: Tensor) -> Tensor:
    """A scale, with 1 where it is zero."""
    return torch.threshold(x, 0.0, 1.0)


def root(x: Tensor) -> Tensor:
    """The square root of x ≥ 0, with a derivative of zero at zero."""
    return torch.where(x == 0, 1, x).sqrt() * (x != 0)


def pad_dims(x: Tensor, count: int) -> Tensor:
    """Append `count` dimensions of size 1."""
    return x.reshape(*x.shape, *[1] * count)


def generator(seed: int | None) -> torch.Generator:
    """A private CPU generator, so that drawing leaves the global random state alone."""
    source = torch.Generator()
    if seed is None:
        source.seed()
    else:
        source.manual_seed(seed)
    return source


def white_noise(shape: Sequence[int], like: Tensor, salt: int = 0) -> Tensor:
    """Unit-variance noise from an integer hash: unlike a generator, it compiles and vmaps."""
    size = math.prod(shape)
    bits = torch.arange(size, device=like.device) + (12345 + salt * size)
    for multiplier in (1103515245, 1664525, 1540483477):
        bits = ((bits ^ (bits >> 15)) * multiplier) & 0x7FFFFFFF
    noise = ((bits.to(real_dtype(like)) / 2**31 - 0.5) * math.sqrt(12)).reshape(*shape)
    if like.is_complex():
        return torch.complex(noise, white_noise(shape, noise, salt + 7)) / math.sqrt(2)
    return noise


def hypot(x: Tensor, y: Tensor) -> Tensor:
    """ONNX has none."""
    return root(x * x + y * y) if torch.compiler.is_exporting() else x.hypot(y)


def inverse_permutation(permutation: Tensor) -> Tensor:
    positions = torch.arange(len(permutation), dtype=permutation.dtype, device=permutation.device)
    return torch.empty_like(permutation).index_put((permutation.long(),), positions)


def by_parts(real_map: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Extend a real linear map to complex input."""
    if x.is_complex():
        return torch.complex(*real_map(torch.stack([x.real, x.imag])))
    return real_map(x)


def can_overwrite(*operands: Tensor) -> bool:
    """Whether a temporary may be updated in place, which keeps the working set in cache."""
    if torch.compiler.is_compiling() or is_under_func(operands[0]):
        return False
    return not is_tracked(*operands)


def times(temporary: Tensor, factor: Tensor) -> Tensor:
    """`temporary * factor`, which may overwrite `temporary`; the result must have its shape."""
    return temporary.mul_(factor) if can_overwrite(temporary, factor) else temporary * factor


def median(x: Tensor) -> Tensor:
    """Along the last axis, without NaNs. On CUDA, PyTorch's own has no deterministic form."""
    middle = ((~x.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    return x.sort().values.gather(-1, middle)[..., 0]


def cropped(x: Tensor, parts: Sequence[slice]) -> Tensor:
    """By a slice for each of its last axes."""
    return x[(slice(None),) * (x.ndim - len(parts)) + tuple(parts)]

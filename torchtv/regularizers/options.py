"""The options that several regularisers have: numbers that may be trained, and `axis_weights`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtv.common.checks import check_fixed, check_positive
from torchtv.common.tensors import as_float, register
from torchtv.kernels.grid import Grid


def _is_trained(x: Any) -> bool:
    return isinstance(x, Tensor) and (isinstance(x, nn.Parameter) or x.requires_grad or x.is_meta)


def keep_number(module: nn.Module, name: str, value: Any, or_zero: bool = False) -> None:
    check_positive(value, name, or_zero=or_zero)
    if isinstance(value, Tensor) and value.numel() != 1:
        raise ValueError(f"{name} must be one number, got shape {tuple(value.shape)}")
    if _is_trained(value):
        register(module, name, value)
    else:
        setattr(module, name, float(value))


def fixed_axis_weights(weights: Any) -> tuple[float, ...] | None:
    if weights is None:
        return None
    for weight in weights:
        check_fixed(weight, "axis_weights")
        check_positive(weight, "axis_weights", or_zero=True)
    check_positive(sum(weights), "the sum of axis_weights")
    return tuple(map(float, weights))


def keep_axis_weights(module: nn.Module, weights: Any) -> None:
    """As numbers, a list with parameters, or one tensor of numbers or maps."""
    weights = as_float(weights, "axis_weights") if isinstance(weights, np.ndarray) else weights
    if isinstance(weights, list | tuple) and any([getattr(x, "ndim", 0) for x in weights]):
        maps = [x if isinstance(x, Tensor) else torch.as_tensor(x) for x in weights]
        if any([isinstance(x, nn.Parameter) for x in maps]):
            raise ValueError("to train maps, pass axis_weights as one nn.Parameter (..., 2, H, W)")
        like = max(maps, key=Tensor.dim)
        weights = torch.stack(torch.broadcast_tensors(*[x.to(like) for x in maps]), -len(maps) - 1)
    if isinstance(weights, Tensor) and (weights.ndim > 1 or _is_trained(weights)):
        check_positive(weights, "axis_weights", or_zero=True)
        register(module, "axis_weights", weights)
        if weights.ndim > 1:
            lead = weights.shape[: -_axes_of(weights) - 1]
            module.batch_shape = tuple(lead) if lead.numel() > 1 else ()  # type: ignore[assignment]
    elif weights is not None and any(map(_is_trained, weights)):
        for weight in weights:
            check_positive(weight, "axis_weights", or_zero=True)
        leaves = all([isinstance(x, nn.Parameter) or not isinstance(x, Tensor) for x in weights])
        module.axis_weights = nn.ParameterList(weights) if leaves else list(weights)  # type: ignore[assignment]
    else:
        module.axis_weights = fixed_axis_weights(weights)  # type: ignore[assignment]


def _axes_of(maps: Tensor) -> int:
    """The n of `(..., n, *shape)` with n axes in `shape`."""
    for count in (3, 2, 1):
        if (
            maps.ndim > count
            and maps.shape[-count - 1] == count
            and maps.shape[-count] != count - 1
        ):
            return count
    raise ValueError(
        "axis_weights must be a number for each axis, or maps (..., 2, H, W) or (..., 3, D, H, W), "
        f"got shape {tuple(maps.shape)}"
    )


def has_fixed_axes(regularizer: Any) -> bool:
    return regularizer.axis_weights is None or isinstance(regularizer.axis_weights, tuple)


def axis_factors(weights: tuple[float, ...] | None, shape: tuple[int, ...]) -> tuple[float, ...]:
    """An axis of length 1 has no slopes. It gets the others' typical factor, to have no effect."""
    if weights is None:
        return (1.0,) * len(shape)
    if len(weights) != len(shape):
        raise ValueError(
            f"axis_weights must have {len(shape)} entries for images of shape {shape}, "
            f"got {weights}"
        )
    squares = [weight**2 for weight, size in zip(weights, shape) if size > 1]
    typical = math.sqrt(sum(squares) / len(squares)) if any(squares) else 1.0
    return tuple([weight if size > 1 else typical for weight, size in zip(weights, shape)])


def grid_of(regularizer: Any, like: Tensor, complex: bool) -> Grid:
    """The options of TV or TGV, as the kernels take them."""
    factors = axis_factors(regularizer.axis_weights, tuple(like.shape[2:]))
    coupled = complex or regularizer.channels != "apart"
    return Grid(factors, regularizer.isotropic, regularizer.boundary == "neumann", coupled)

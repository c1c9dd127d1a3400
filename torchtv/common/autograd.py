"""Backward passes for real linear maps. Applying the adjoint beats retracing the forward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.common.internals import is_transformed
from torchtv.common.tensors import is_tracked

Map = Callable[[Tensor], Tensor]
Scaled = Callable[[Tensor, Tensor], Tensor]


def is_recorded(*inputs: Tensor) -> bool:
    """Whether plain autograd follows these tensors. Compilers and `torch.func` derive their own."""
    return is_tracked(*inputs) and not is_transformed(inputs[0])


def apply_linear(linear_map: Map, adjoint: Map, x: Tensor) -> Tensor:
    """`linear_map(x)`, for a map that depends on nothing trainable."""
    if not is_recorded(x):
        return linear_map(x)
    return _Apply.apply(linear_map, adjoint, x)


def apply_step(step: Scaled, linear_step: Scaled, x: Tensor, length: Tensor) -> Tensor:
    """`step(x, length)` = x + length · (b − Mx), for a fixed b and a fixed symmetric M.

    `linear_step` is the same for b = 0. No length may be zero.
    """
    if not is_recorded(x, length):
        return step(x, length)
    return _Step.apply(step, linear_step, x, length)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, linear_map: Map, adjoint: Map, x: Tensor) -> Tensor:
        ctx.maps = linear_map, adjoint
        return linear_map(x).detach()  # autograd would not let the caller overwrite a view

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, apply_linear(ctx.maps[1], ctx.maps[0], gradient)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, step: Scaled, linear_step: Scaled, x: Tensor, length: Tensor) -> Tensor:
        ctx.linear_step, y = linear_step, step(x, length).detach()
        ctx.save_for_backward(x, length, y if ctx.needs_input_grad[3] else None)
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, length, y), linear = ctx.saved_tensors, ctx.linear_step
        for_x = apply_step(linear, linear, gradient, length) if ctx.needs_input_grad[2] else None
        if y is None:
            return None, None, for_x, None
        return None, None, for_x, (gradient * (y - x)).sum_to_size(length.shape) / length

"""Backward passes for real linear maps. Applying the adjoint beats retracing the forward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import is_concrete, is_tracked

Map = Callable[[Tensor], Tensor]
ShiftedSolve = Callable[[Tensor, Tensor], Tensor]


def is_recorded(*inputs: Tensor) -> bool:
    """Whether plain autograd follows these tensors. Compilers and `torch.func` derive their own."""
    return is_tracked(*inputs) and is_concrete(inputs[0])


def apply_linear(linear_map: Map, adjoint: Map, x: Tensor) -> Tensor:
    """`linear_map(x)`, for a map that depends on nothing trainable."""
    if not is_recorded(x):
        return linear_map(x)
    return _Apply.apply(linear_map, adjoint, x)


def solve_symmetric(solve: ShiftedSolve, right: Tensor, shift: Tensor) -> Tensor:
    """`solve(right, shift)` = (M + shift · I)⁻¹ right, for a symmetric map M of that kind."""
    if not is_recorded(right, shift):
        return solve(right, shift)
    return _Solve.apply(solve, right, shift).clone()  # the caller may overwrite what is returned


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, linear_map: Map, adjoint: Map, x: Tensor) -> Tensor:
        ctx.maps = linear_map, adjoint
        return linear_map(x).detach()  # autograd would not let the caller overwrite a view

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, apply_linear(ctx.maps[1], ctx.maps[0], gradient)

    @staticmethod
    def jvp(ctx: Any, _: None, __: None, tangent: Tensor) -> Tensor:
        return ctx.maps[0](tangent)


class _Solve(torch.autograd.Function):
    """dx = (M + shift · I)⁻¹ (d right − x · d shift)."""

    @staticmethod
    def forward(ctx: Any, solve: ShiftedSolve, right: Tensor, shift: Tensor) -> Tensor:
        ctx.solve, x = solve, solve(right, shift)
        ctx.save_for_backward(x, shift)
        ctx.save_for_forward(x, shift)
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor]:
        x, shift = ctx.saved_tensors
        pulled = solve_symmetric(ctx.solve, gradient, shift)
        return None, pulled, -(pulled * x).sum_to_size(shift.shape)

    @staticmethod
    def jvp(ctx: Any, _: None, d_right: Tensor, d_shift: Tensor) -> Tensor:
        x, shift = ctx.saved_tensors
        return ctx.solve(d_right - x * d_shift, shift)

"""Backward passes that beat retracing: a linear map's adjoint, and an equation's linear solve."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import checked_once
from torchtv.common.internals import is_transformed
from torchtv.common.tensors import full_precision, is_tracked

Map = Callable[[Tensor], Tensor]
Scaled = Callable[[Tensor, Tensor], Tensor]
#: From a result's gradient to those of the inputs.
PullBack = Callable[[Tensor], Sequence[Tensor]]


def is_recorded(*inputs: Tensor) -> bool:
    """Whether plain autograd follows these tensors. Compilers and `torch.func` derive their own."""
    return is_tracked(*inputs) and not is_transformed(inputs[0])


def pull_back(function: Map, x: Tensor, cotangent: Tensor | None = None) -> Tensor:
    """The vector-Jacobian product at x, or a number's gradient, under any mode or checkpoint."""
    if is_transformed(x):
        y, product = torch.func.vjp(function, x)[:2]
        return product(torch.ones_like(y) if cotangent is None else cotangent.to(y.dtype))[0]
    recorded = torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach),
    ):
        x = x.clone() if recorded and x.requires_grad else x.detach().clone().requires_grad_()
        y = function(x)
        cotangent = None if cotangent is None else cotangent.to(y.dtype).clone()
        return torch.autograd.grad(y, x, cotangent, create_graph=recorded)[0]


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


def with_gradient(
    result: Tensor, inputs: Sequence[Tensor], to_inputs: PullBack, refusal: str
) -> Tensor:
    """`result`, as a function of `inputs`. A second derivative raises the `refusal`."""
    return _Solved.apply(result.detach(), to_inputs, refusal, *inputs)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, result: Tensor, to_inputs: PullBack, refusal: str, *inputs: Tensor
    ) -> Any:
        ctx.to_inputs, ctx.refusal = to_inputs, refusal
        ctx.save_for_backward(*inputs)
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad(), full_precision(gradient), checked_once():
            parts = ctx.to_inputs(gradient.contiguous())
        if torch.is_grad_enabled():  # tied to all that they depend on, so that none passes them by
            sources = gradient, *ctx.saved_tensors
            parts = [_Final.apply(x, ctx.refusal, *sources) for x in parts]
        return None, None, None, *parts


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, refusal: str, *_: Tensor) -> Tensor:
        ctx.refusal = refusal
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise RuntimeError(ctx.refusal)

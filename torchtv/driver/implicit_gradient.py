"""The backward pass of a result that is defined by an equation, and is itself a solve."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtv.problem.inputs import solving

#: From the result's gradient to those of the inputs.
PullBack = Callable[[Tensor], Sequence[Tensor]]


def with_gradient(
    result: Tensor, inputs: Sequence[Tensor], pull_back: PullBack, refusal: str
) -> Tensor:
    """`result`, as a function of `inputs`. A second derivative raises the `refusal`."""
    return _Solved.apply(result.detach(), pull_back, refusal, *inputs)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, result: Tensor, pull_back: PullBack, refusal: str, *inputs: Tensor
    ) -> Any:
        ctx.pull_back, ctx.refusal = pull_back, refusal
        ctx.save_for_backward(*inputs)
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad(), solving(gradient):
            parts = ctx.pull_back(gradient.contiguous())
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

"""Refusing second derivatives, where a backward pass is itself a solve."""

from typing import Any

import torch
from torch import Tensor


def final(gradient: Tensor, refusal: str, *sources: Tensor) -> Tensor:
    """Tie a gradient to all that it depends on, so that no second derivative can pass it by."""
    return _Final.apply(gradient, refusal, *sources) if torch.is_grad_enabled() else gradient


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, refusal: str, *_: Tensor) -> Tensor:
        ctx.refusal = refusal
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise RuntimeError(ctx.refusal)

"""Conjugate gradients to a tolerance, for any positive semidefinite map on images or fields."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtv._tensors import divide, is_concrete
from torchtv.kernels.launch import is_plain
from torchtv.problem.problem import Problem

#: The host asks a device whether all is done only this often, so that its queue stays full.
WAIT_EVERY = 8


def solve_positive(
    problem: Problem,
    matrix: Callable[[Tensor], Tensor],
    right: Tensor,
    tol: float,
    max_iter: int,
    least: Tensor | None = None,
) -> tuple[Tensor, bool]:
    """The x with matrix(x) = right, and whether every sample met `tol`; 0 takes all steps.

    `tol` bounds the relative residual, or the relative error if the `least` eigenvalue is given.
    """
    unit = problem.length(right).detach()  # normalised, so that no square leaves float32
    direction = residual = divide(right, unit)
    x, size = torch.zeros_like(right), problem.length(residual).square()
    rounding = torch.finfo(size.dtype).eps ** 2
    going, every = size > rounding, 1 if is_plain(right) else WAIT_EVERY
    for done in range(1, max_iter + 1):
        mapped = matrix(direction)
        length = divide(size, problem.dot(direction, mapped) * going)
        x, residual = x.addcmul(length, direction), residual.addcmul(length, mapped, value=-1)
        before, size = size, problem.dot(residual, residual)
        going = going & (size > rounding)
        if tol:
            going = going & (
                size > (tol if least is None else tol * least * problem.length(x)) ** 2
            )
            if done % every == 0 and is_concrete(x) and not going.any():
                break
        direction = residual.addcmul(divide(size, before * going), direction)
    return x * unit, not (tol and is_concrete(x) and going.any())

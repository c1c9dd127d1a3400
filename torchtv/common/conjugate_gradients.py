"""Conjugate gradients, for each sample on its own."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.autograd import with_gradient
from torchtv.common.checks import ConvergenceWarning, report_if
from torchtv.common.devices import WAIT_EVERY, is_plain, may_wait
from torchtv.common.tensors import divide, dot, is_concrete, length_of

Map = Callable[[Tensor], Tensor]

_ROUNDINGS = 10  # of the right side. Below that a residual is rounding, and dividing by it unsafe.


class System(NamedTuple):
    """The positive semidefinite map x ↦ adjoint(factor(x)) + damping · x.

    Without an `adjoint`, `factor` is the whole symmetric product.
    """

    factor: Map
    adjoint: Map | None
    damping: Tensor
    preconditioner: Map | None = None


class Result(NamedTuple):
    x: Tensor
    #: factor(x), which comes for free.
    mapped: Tensor
    #: The samples that have not met the tolerance.
    unfinished: Tensor


def conjugate_gradients(
    ndim: int,
    system: System,
    right: Tensor,
    max_iter: int,
    tol: float = 0.0,
    least: Tensor | None = None,
) -> Result:
    """Solve from zero, for samples of `ndim` dimensions; `tol=0` takes all steps.

    `tol` bounds the relative residual, or the relative error if the `least` eigenvalue is given.
    """
    factor, adjoint, damping, precondition = system
    precondition = precondition or (lambda r: r)
    unit = length_of(right, ndim).detach()  # normalised, so that no square leaves float32
    residual = divide(right, unit)
    direction = precondition(residual)
    size = dot(residual, direction, ndim)
    floor = (
        max(tol * (least is None), _ROUNDINGS * torch.finfo(size.dtype).eps) ** 2 * size.detach()
    )
    x, mapped, going = torch.zeros_like(right), torch.zeros_like(unit), size > floor
    every = 1 if is_plain(right) else WAIT_EVERY
    for done in range(1, max_iter + 1):
        image, damped = factor(direction), damping * direction
        curvature = dot(image, image if adjoint else direction, ndim) + dot(direction, damped, ndim)
        length = divide(size, curvature * going)
        x, mapped = x.addcmul(length, direction), mapped.addcmul(length, image)
        if done == max_iter and not tol:
            break
        residual = residual.addcmul(
            length, (adjoint(image) if adjoint else image) + damped, value=-1
        )
        preconditioned = precondition(residual)
        before, size = size, dot(residual, preconditioned, ndim)
        going = going & (size > floor)
        if least is not None:
            going = going & (size > (tol * least * length_of(x, ndim)) ** 2)
        if tol and done % every == 0 and may_wait(x) and not going.any():
            break
        direction = preconditioned.addcmul(divide(size, before * going), direction)
    return Result(x * unit, mapped * unit, going)


def solved(
    ndim: int, system: System, residual: Map, start: Tensor, max_iter: int, tol: float, name: str
) -> Tensor:
    """The x at which `residual`, whose slope is minus the `system`, vanishes.

    The backward pass is one more solve. `name` stands for the caller in messages.
    """

    def warn() -> None:
        warnings.warn(
            f"{name} stopped at max_iter={max_iter} before it met tol={tol:.1g}; "
            "raise damping, max_iter or tol",
            ConvergenceWarning,
            stacklevel=7,
        )

    def inverse(right: Tensor) -> Tensor:
        least = system.damping if system.preconditioner is None else None
        found = conjugate_gradients(ndim, system, right, max_iter, tol, least)
        if tol:
            report_if(found.unfinished, warn)
        return found.x

    if not (is_concrete(start) and torch.is_grad_enabled()):
        return start + inverse(residual(start))
    with torch.no_grad():
        x = start + inverse(residual(start))
    refusal = f"{name} has no second derivatives where it takes conjugate gradients"
    return with_gradient(x, [residual(x)], lambda g: [inverse(g)], refusal)


def usual_tol(x: Tensor) -> float:
    """Most of the dtype's digits: 7e-5 in float32, and 4e-10 in float64."""
    return torch.finfo(x.dtype).eps ** 0.6

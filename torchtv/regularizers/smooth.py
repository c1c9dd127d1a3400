"""The prox of a smooth penalty, from its gradient alone."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.common.autograd import pull_back, with_gradient
from torchtv.common.checks import ConvergenceWarning, report_if
from torchtv.common.conjugate_gradients import System, conjugate_gradients, usual_tol
from torchtv.common.devices import WAIT_EVERY, is_plain, may_wait
from torchtv.common.tensors import divide, lasting, length_of

#: Steps, which go as the root of the condition number. A trace cannot stop early, and takes fewer.
_MOST_STEPS, _TRACED_STEPS = 3000, 60
_ROUNDINGS = 8  # of v, below which a gradient is noise
_REFUSAL = "a regulariser without a prox has no second derivatives; define prox(v, threshold)"


def smooth_prox(penalty: Callable[[Tensor], Tensor], v: Tensor, threshold: Tensor) -> Tensor:
    """argmin threshold · φ(w) + ½‖w − v‖². Its derivative follows from the gradient's vanishing."""
    weights, ndim = lasting(threshold.reshape(threshold.shape[0], 1, -1)), v.ndim - 1

    def total(w: Tensor) -> Tensor:
        return (penalty(w).reshape(w.shape[0], -1, weights.shape[2]) * weights).sum()

    def slope(w: Tensor) -> Tensor:
        return pull_back(total, w)

    if not may_wait(v):
        return _minimised(slope, v, _TRACED_STEPS)
    with torch.no_grad():
        w = _minimised(slope, v, _MOST_STEPS)
    if not (v.requires_grad or total(w).requires_grad) or not torch.is_grad_enabled():
        return w

    def inverse(g: Tensor) -> list[Tensor]:
        system = System(lambda p: pull_back(slope, w, p), None, torch.ones_like(weights[0, 0, 0]))
        return [conjugate_gradients(ndim, system, g, _MOST_STEPS, usual_tol(v)).x]

    return with_gradient(w, [v - slope(w)], inverse, _REFUSAL)


def _minimised(slope: Callable[[Tensor], Tensor], v: Tensor, steps: int) -> Tensor:
    """By Nesterov's method. The curvature is at least 1, and at most the largest seen so far."""
    ndim, gradient = v.ndim - 1, slope(v)
    rounding = _ROUNDINGS * torch.finfo(v.dtype).eps * length_of(v, ndim).detach()
    w, ahead, curvature, going = v, v, torch.ones_like(rounding), rounding >= 0
    for step in range(1, steps + 1):
        before, last, last_gradient = w, ahead, gradient
        w = torch.where(going, ahead - gradient / curvature, ahead)
        ahead = w + (w - before) * ((curvature.sqrt() - 1) / (curvature.sqrt() + 1) * going)
        gradient = slope(ahead) + (ahead - v)
        with torch.no_grad():
            moved, size = length_of(ahead - last, ndim), length_of(gradient, ndim)
            secant = divide(length_of(gradient - last_gradient, ndim), moved + rounding)
            curvature = curvature.maximum(secant)
            going = going & (size > usual_tol(v) * length_of(ahead - v, ndim) + rounding)
        if (is_plain(v) or (may_wait(v) and step % WAIT_EVERY == 0)) and not going.any():
            break
    report_if(going, _warn)
    return ahead


def _warn() -> None:
    warnings.warn(
        "a regulariser's penalty is too sharp for its prox to be found from its gradient; "
        "define prox(v, threshold), or round off its corner",
        ConvergenceWarning,
        stacklevel=1,
    )

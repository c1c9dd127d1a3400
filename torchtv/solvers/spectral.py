"""Barzilai-Borwein step lengths for IADM's linearised data term, with a safeguard.

The length is ⟨s, s⟩/⟨s, y⟩, for the last changes s of the image and y of the gradient, so it costs
no use of A. Such lengths can stall or overshoot. So they have a cap, which falls in every iteration
and faster while the steps grow. When it reaches the stable τ, after 2,300 iterations at most, the
run goes on as plain IADM, which converges from any point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.tensors import divide
from torchtv.problem.problem import Problem

# Tried on 64 × 64 photographs with the DCT and Gaussian matrices; they bear on speed only.
_FIRST_CAP = 100.0  # times the stable τ
_DECAY, _DECAY_WHILE_GROWING = 0.998, 0.97
_MEMORIES = (10, 50)  # the iterations over which the recent and the usual step are averaged
#: The u-step holds the penalty's curvature exactly, and less would do (He, Ma and Yuan, 2020). This
#: share offsets that of the data; from 0.4 to 0.6, the steps were equally fast.
_SPARE_CURVATURE = 0.5


class Secant(NamedTuple):
    last_image: Tensor
    last_gradient: Tensor
    cap: Tensor
    recent_step: Tensor
    usual_step: Tensor


def first_secant(u: Tensor, zero: Tensor) -> Secant:
    return Secant(u, torch.zeros_like(u), zero + _FIRST_CAP, zero, zero)


def spectral_step(
    problem: Problem, u: Tensor, gradient: Tensor, tau: Tensor, shift: Tensor, last: Secant
) -> tuple[Tensor, Secant]:
    """The step's length, given the stable `tau` and its `shift` μ/(βτ)."""
    if problem.at_fixed_point:  # where every length has the same effect
        return tau, last
    layout, s = problem.layout, u - last.last_image
    size = layout.length(s).detach()
    s, y = divide(s, size), divide(gradient - last.last_gradient, size)  # so no square underflows
    Ls = problem.prior.L(s)
    curvature = layout.dot(s, y) - _SPARE_CURVATURE * layout.dot(Ls, Ls) / (shift * tau)
    recent, usual = (
        torch.where(mean > 0, mean.lerp(size, 1 / memory), size)
        for mean, memory in zip(last[3:], _MEMORIES)
    )
    cap = last.cap * torch.where(recent > usual, _DECAY_WHILE_GROWING, _DECAY)
    length = layout.dot(s, s) / curvature.maximum(1 / (cap.clamp_min(1) * tau))
    return torch.where((cap > 1) & (size > 0), length, tau), Secant(u, gradient, cap, recent, usual)

"""Barzilai-Borwein step lengths for IADM's linearised data term, with a safeguard.

The length is ⟨s, s⟩/⟨s, y⟩, for the last changes s of the image and y of the gradient, so it costs
no use of A. Such lengths can stall or overshoot. So they have a cap, which falls in every iteration
and faster while the steps grow. When it reaches the stable τ, after 2,300 iterations at most, the
run goes on as plain IADM, which converges from any point.
"""

import torch
from torch import Tensor

from torchtv.common.tensors import divide
from torchtv.driver.algorithm import Run, Settings
from torchtv.problem.problem import Problem

# Tried on 64 × 64 photographs with the DCT and Gaussian matrices; they bear on speed only.
_FIRST_CAP = 100.0  # times the stable τ
_DECAY, _DECAY_WHILE_GROWING = 0.998, 0.97
_MEMORIES = (10, 50)  # the iterations over which the recent and the usual step are averaged
#: The u-step holds the penalty's curvature exactly, and less would do (He, Ma and Yuan, 2020). This
#: share offsets that of the data; from 0.4 to 0.6, the steps were equally fast.
_SPARE_CURVATURE = 0.5


def spectral_step(problem: Problem, u: Tensor, run: Run) -> Settings:
    """τ for the step from u, and what the next one needs to know."""
    mu, beta, tau = ((run.settings | run.rising)[name] for name in ("mu", "beta", "tau"))
    layout, data, last = problem.layout, problem.data, run.adapted
    if not last and "_cap" in (run.resumed or ()):
        last = run.resumed | {"_last_gradient": data.gradient(run.resumed["_last_image"])}  # type: ignore[index, operator]
    elif not last:
        zero = torch.zeros_like(tau)
        last = {"_last_image": u, "_last_gradient": 0, "_cap": zero + _FIRST_CAP}
        last |= {"_recent": zero, "_usual": zero}
    data.known = None
    data.known = u, (gradient := data.gradient(u))
    size = layout.length(s := u - last["_last_image"]).detach()
    s, y = divide(s, size), divide(gradient - last["_last_gradient"], size)  # so nothing underflows
    Ls = problem.prior.L(s)
    curvature = layout.dot(s, y) - _SPARE_CURVATURE * layout.dot(Ls, Ls) * beta / mu
    recent, usual = (
        torch.where(mean > 0, mean.lerp(size, 1 / memory), size)
        for mean, memory in zip((last["_recent"], last["_usual"]), _MEMORIES)
    )
    cap = last["_cap"] * torch.where(recent > usual, _DECAY_WHILE_GROWING, _DECAY)
    length = layout.dot(s, s) / curvature.maximum(1 / (cap.clamp_min(1) * tau))
    return {
        "tau": torch.where((cap > 1) & (size > 0), length, tau),
        **{"_last_image": u, "_last_gradient": gradient},
        **{"_cap": cap, "_recent": recent, "_usual": usual},
    }

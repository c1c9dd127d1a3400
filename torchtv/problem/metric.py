"""A convolution M ⪰ AᵀA, for the linearised step to use in place of ‖A‖² I.

Compare Ryu, Ko and Won, "Splitting with Near-Circulant Linear Systems".
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.common.devices import may_wait
from torchtv.common.fft import half_spectrum
from torchtv.common.probing import circulant_above, circulant_response, with_floor
from torchtv.problem.data_term import DataTerm

_PROBES = 16
#: The spread of a flat response's logarithm: twice the sampling noise, 1/(2√probes).
_FLAT = _PROBES**-0.5
#: M is used if it is this much below ‖A‖² at a typical frequency, or at all but the mean.
_LEAST_GAIN = 2.0


def metric_of(data: DataTerm) -> Tensor | None:
    """The spectrum of M/‖A‖², `(N, channels, *grid)`; None where the paper's step is as good."""
    layout, operator, weight = data.A.layout, data.A.operator, data.fidelity.weight
    like, ranks = layout.example, (operator.ndim, len(layout.shape))
    if weight is None and operator.traits.incoherent and not operator.traits.raw_patterns:
        return None
    if weight is not None:
        weight = layout.unpack_measurements(weight)
        values = _probed(lambda x: operator.adjoint(weight * operator(x)), like, *ranks)
    elif (spectrum := operator.spectrum(like)) is not None:
        values = with_floor(spectrum, len(layout.shape))
    else:
        probe = like.new_zeros(operator._probe_shape(like))
        values = operator.cached("metric", like, lambda: _probed(operator.gram, probe, *ranks))
    values = values if layout.complex else half_spectrum(values)
    grid = values.shape[-len(layout.shape) :]
    values = values.expand(*layout.lead, *grid).reshape(layout.samples, -1, *grid) / data.lipschitz
    typical = values.detach().log().mean(layout.dims, keepdim=True)
    gains = (typical < -math.log(_LEAST_GAIN)) & typical.isfinite()
    return None if may_wait(like) and not gains.any() else torch.where(gains, values, 1)


def _probed(gram: Callable[[Tensor], Tensor], like: Tensor, rank: int, ndim: int) -> Tensor:
    """A response that is flat but for its noise is taken as flat, apart from that to the mean."""
    dims = tuple(range(-rank, 0))
    response = circulant_response(gram, like, rank, ndim, _PROBES)
    response = response.mean(dims[: rank - ndim], keepdim=True) if rank > ndim else response
    is_mean = (torch.arange(like.shape[-ndim:].numel(), device=like.device) == 0).view(
        like.shape[-ndim:]
    )
    others = response.masked_fill(is_mean, 0) if is_mean.numel() > 1 else response
    floored = response + (with_floor(others, rank) - others)
    level = (floored.log() * ~is_mean).mean(dims, keepdim=True) / (
        ~is_mean
    ).float().mean().clamp_min(0.5)
    is_flat = ((floored.log() - level) * ~is_mean).square().mean(dims, keepdim=True) < _FLAT**2
    spike = is_mean & (floored > _LEAST_GAIN * level.exp())
    if may_wait(like) and is_flat.all() and not spike.any():
        return torch.zeros_like(response)  # which is never used
    bound = circulant_above(
        gram, torch.where(is_flat & ~spike, level.exp(), floored), like, rank, ndim
    )
    return bound * (~is_flat | spike.any(dims, keepdim=True))

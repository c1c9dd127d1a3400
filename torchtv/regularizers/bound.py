"""A convolution that bounds LᵀL, so that the FFT serves any linear L."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.common.checks import report_if
from torchtv.common.devices import may_wait
from torchtv.common.fft import forward_fft, half_spectrum, inverse_fft
from torchtv.common.probing import circulant_above, circulant_response, with_floor
from torchtv.common.tensors import dot

Map = Callable[[Tensor], Tensor]

#: Of the response to noise. TF32 leaves 1e-3; a border that does not wrap leaves far more.
_MISMATCH = 0.02
_ROUNDINGS = 1000
_PROBES = 4  # each costs half a step, and a rough bound only slows the steps a little


def convolution_above(
    L: Map, Lt: Map, guess: Tensor, noise: Tensor, name: str
) -> tuple[Tensor, bool]:
    """Its half spectrum, and whether it equals LᵀL. `guess` is that spectrum if L convolves."""
    shape, rank, dims = tuple(noise.shape[2:]), noise.ndim - 1, tuple(range(1, noise.ndim))

    def gram(u: Tensor) -> Tensor:
        return Lt(L(u))

    def refuse() -> None:
        raise ValueError(f"{name}.analyze must be linear, and synthesize must be its adjoint")

    with torch.no_grad():
        mapped = Lt(field := L(noise))
        energy = dot(field, field, rank)
        report_if(~((energy - dot(noise, mapped, rank)).abs() <= _MISMATCH * energy), refuse)
        expected = inverse_fft(guess * forward_fft(noise, shape), shape, True)
        error, size = (x.abs().amax(dims, keepdim=True) for x in (mapped - expected, mapped))
    near = error <= _MISMATCH * size
    if may_wait(noise) and near.all():
        return guess, bool((error <= _ROUNDINGS * torch.finfo(size.dtype).eps * size).all())
    response = circulant_response(gram, noise, rank, len(shape), _PROBES).mean(1, keepdim=True)
    bound = circulant_above(gram, with_floor(response, rank), noise, rank, len(shape))
    return torch.where(near, guess, half_spectrum(bound)), False

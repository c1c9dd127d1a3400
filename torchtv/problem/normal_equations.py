"""ADMM's u-step with the data term folded in, for operators that the FFT diagonalises."""

import math

import torch
from torch import Tensor

from torchtv.common.fft import forward_fft, full_spectrum, half_spectrum, inverse_fft
from torchtv.problem.data_term import DataTerm
from torchtv.regularizers.prior import Prior


class NormalEquations:
    """(LᵀL + shift · I + weight · AᵀA)⁻¹ (right + weight · Aᵀf), by one FFT pair."""

    def __init__(self, data: DataTerm, prior: Prior) -> None:
        self.layout = layout = data.A.layout
        spectrum, laplacian = data.A.spectrum, prior.eigenvalues
        if layout.complex:
            laplacian = full_spectrum(laplacian, layout.shape)
        assert spectrum is not None
        if not layout.complex:
            spectrum = half_spectrum(spectrum)
        # Where neither L nor A sees a frequency, the right side is zero and any divisor will do.
        invertible = laplacian + ((spectrum == 0) & (laplacian <= _rounding(laplacian)))
        # Masked here, because a large weight would spread its rounding over unseen frequencies.
        measured = forward_fft(layout.unpack(data.back_projection), layout.shape)
        self.data = _interleaved(measured * (spectrum > 0))
        self.size = math.prod(layout.shape)  # dividing by it here saves the inverse FFT a pass
        # Each entry twice, for the real and the imaginary part: a last axis of 2 is slow.
        self.spectrum, self.laplacian, self.invertible = (
            (self.size * x).repeat_interleave(2, -1) for x in (spectrum, laplacian, invertible)
        )

    def __call__(self, right: Tensor, shift: Tensor | None, weight: Tensor) -> Tensor:
        layout = self.layout
        weight = layout.for_operator(weight)
        rest = self.invertible
        if shift is not None:
            rest = self.laplacian.add(layout.for_operator(shift), alpha=self.size)
        spectrum = _interleaved(forward_fft(layout.unpack(right), layout.shape))
        spectrum = spectrum.addcmul(weight, self.data) / rest.addcmul(weight, self.spectrum)
        spectrum = torch.view_as_complex(spectrum.unflatten(-1, (-1, 2)))
        return layout.pack(inverse_fft(spectrum, layout.shape, not layout.complex, scaled=True))


def _interleaved(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).flatten(-2)


def _rounding(eigenvalues: Tensor) -> Tensor:
    """What is left of the zero frequency, if the filters sum to zero only within rounding."""
    return (10 * torch.finfo(eigenvalues.dtype).eps) ** 2 * eigenvalues.amax()

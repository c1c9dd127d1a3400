"""ADMM's u-step with the data term folded in, for operators that the FFT diagonalises."""

import math

import torch
from torch import Tensor

from torchtv._fft import forward_fft, half_spectrum, inverse_fft
from torchtv.problem.problem import Problem


def is_fft_diagonal(problem: Problem) -> bool:
    """Whether the data term can join the FFT solve, which makes the splitting z = u needless."""
    return problem.model.fidelity == "l2" and not problem.exact and problem.spectrum is not None


class NormalEquations:
    """(DᵀD + shift · I + weight · AᵀA)⁻¹ (right + weight · Aᵀf), by one FFT pair."""

    def __init__(self, problem: Problem) -> None:
        self.layout = layout = problem.layout
        spectrum, laplacian = problem.spectrum, problem.tv.laplacian(half=not layout.complex)
        assert spectrum is not None
        if not layout.complex:
            spectrum = half_spectrum(spectrum)
        # Where neither D nor A sees a frequency, the right side is zero and any divisor will do.
        invertible = laplacian + (laplacian + spectrum == 0)
        # Masked here, because a large weight would spread its rounding over unseen frequencies.
        data = forward_fft(layout.unpack(problem.back_projection), layout.shape)
        self.data = _interleaved(data * (spectrum > 0))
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


def normal_equations(problem: Problem) -> NormalEquations:
    return problem.once("normal equations", lambda: NormalEquations(problem))

"""ADMM's u-step with the data term folded in, for operators that the FFT diagonalises."""

import torch
from torch import Tensor

from torchtv._fft import forward_fft, half_spectrum, inverse_fft, scale_spectrum
from torchtv.solvers.problem import Problem


def folds(problem: Problem) -> bool:
    """Whether the data term can join the FFT solve, which makes the splitting z = u needless."""
    return problem.model.fidelity == "l2" and not problem.exact and problem.spectrum is not None


class FoldedSolve:
    """(DᵀD + shift · I + weight · AᵀA)⁻¹ (right + weight · Aᵀf), by one FFT pair."""

    def __init__(self, problem: Problem) -> None:
        self.layout = layout = problem.layout
        spectrum, laplacian = problem.spectrum, problem.tv.laplacian
        assert spectrum is not None
        if not layout.complex:
            spectrum, laplacian = half_spectrum(spectrum), half_spectrum(laplacian)
        self.spectrum, self.laplacian = spectrum.contiguous(), laplacian.contiguous()
        # Where neither D nor A sees a frequency, the right side is zero and any divisor will do.
        self.invertible = laplacian + (laplacian + spectrum == 0)
        # Masked here, because a large weight would spread its rounding over unseen frequencies.
        data = forward_fft(layout.unpack(problem.back_projection), layout.shape)
        self.data = torch.view_as_real(data * (spectrum > 0))

    def __call__(self, right: Tensor, shift: Tensor | None, weight: Tensor) -> Tensor:
        layout = self.layout
        weight = layout.for_operator(weight)
        rest = self.invertible if shift is None else self.laplacian + layout.for_operator(shift)
        spectrum = torch.view_as_real(forward_fft(layout.unpack(right), layout.shape))
        spectrum = torch.view_as_complex(spectrum.addcmul(weight[..., None], self.data))
        spectrum = scale_spectrum(spectrum, rest.addcmul(weight, self.spectrum).reciprocal())
        return layout.pack(inverse_fft(spectrum, layout.shape, not layout.complex))


def folded_solve(problem: Problem) -> FoldedSolve:
    return problem.once("folded", lambda: FoldedSolve(problem))

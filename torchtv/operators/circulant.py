"""The exact data step for operators whose AᴴA the FFT diagonalises."""

import torch
from torch import Tensor

from torchtv._fft import forward_fft, half_spectrum, inverse_fft
from torchtv._tensors import real_dtype
from torchtv.operators.base import DataStep, Operator


class Circulant(Operator):
    """An operator that may have a `spectrum`, in which case its data step is one FFT pair."""

    def data_step(self, f: Tensor) -> DataStep | None:
        back_projection = self.adjoint(f)
        spectrum = self.spectrum(back_projection)
        if spectrum is None:
            return None
        shape, real = self.shape, not back_projection.is_complex()
        floor = (10 * torch.finfo(real_dtype(f)).eps) ** 2
        spectrum = half_spectrum(spectrum) if real else spectrum
        seen = spectrum > floor * spectrum.amax(self._image_dims, keepdim=True)
        spectrum = spectrum * seen
        safe = torch.where(seen, spectrum, 1)
        target = torch.view_as_real(forward_fft(back_projection, shape) / safe)

        def step(v: Tensor, damping: Tensor) -> Tensor:
            share = (spectrum / (safe + damping))[..., None]
            blend = torch.view_as_real(forward_fft(v, shape)).lerp(target, share)
            return inverse_fft(torch.view_as_complex(blend), shape, real)

        return step

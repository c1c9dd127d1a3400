"""The exact data step for operators whose AᴴA the FFT diagonalises."""

import torch
from torch import Tensor

from torchtv.common.fft import forward_fft, half_spectrum, inverse_fft
from torchtv.common.tensors import real_dtype
from torchtv.kernels.pointwise import blend
from torchtv.operators.base import DataStep, Operator


class Circulant(Operator):
    """An operator that may have a `spectrum`, in which case its data step is one FFT pair."""

    def data_step(self, f: Tensor) -> DataStep | None:
        f = self.check_measurements(f)
        spectrum = self.spectrum(self.image_like(f))
        if spectrum is None:
            return None
        shape, (back_projection, real) = self.shape, self._adjoint_spectrum(f)
        floor = (10 * torch.finfo(real_dtype(f)).eps) ** 2
        spectrum = half_spectrum(spectrum) if real else spectrum
        seen = spectrum > floor * spectrum.amax(self._image_dims, keepdim=True)
        spectrum = spectrum * seen
        target = back_projection / torch.where(seen, spectrum, 1)

        def step(v: Tensor, damping: Tensor) -> Tensor:
            return inverse_fft(blend(forward_fft(v, shape), target, spectrum, damping), shape, real)

        return step

"""Periodic convolution."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv._checks import check_finite
from torchtv._fft import forward_fft, half_spectrum, inverse_fft
from torchtv._tensors import as_float, match_precision, register
from torchtv.operators.circulant import Circulant


class Blur(Circulant):
    """f = kernel ∗ x, wrapping around the edges: `(..., *shape)` to `(..., *shape)`.

    The real kernel has its centre at `size // 2` on each axis and is used as given, not
    normalised. Leading dimensions give each sample its own kernel.

    >>> A = operators.Blur(torch.ones(3, 3) / 9, (8, 8))
    >>> round(float(A.norm()), 4)
    1.0
    """

    kernel: Tensor

    def __init__(self, kernel: Any, shape: tuple[int, ...]) -> None:
        super().__init__(shape, None)
        self.measurement_shape = self.shape
        kernel = as_float(kernel, "kernel")
        sizes = kernel.shape[-self.ndim :]
        fits = len(sizes) == self.ndim and all(0 < k <= n for k, n in zip(sizes, self.shape))
        if not fits or kernel.is_complex():
            raise ValueError(
                f"kernel must be real and no larger than the image {self.shape}, "
                f"got {kernel.dtype} of shape {tuple(kernel.shape)}"
            )
        check_finite(kernel, "kernel")
        register(self, "kernel", kernel)
        self.batch_shape = tuple(kernel.shape[: -self.ndim])

    def _transfer(self, like: Tensor) -> Tensor:
        def transform() -> Tensor:
            sizes, dims = self.kernel.shape[-self.ndim :], self._image_dims
            margins = [side for k, n in zip(sizes[::-1], self.shape[::-1]) for side in (0, n - k)]
            padded = pad(match_precision(self.kernel, like), margins)
            return torch.fft.fftn(padded.roll([-(k // 2) for k in sizes], dims), dim=dims)

        return self.cached("transfer", like, transform)

    def _convolve(self, x: Tensor, transfer: Tensor) -> Tensor:
        if x.numel() == 0:
            return x
        real = not x.is_complex()
        transfer = half_spectrum(transfer) if real else transfer
        return inverse_fft(forward_fft(x, self.shape) * transfer, self.shape, real)

    def _forward(self, x: Tensor) -> Tensor:
        return self._convolve(x, self._transfer(x))

    def _adjoint(self, f: Tensor) -> Tensor:
        return self._convolve(f, self._transfer(f).conj())

    def spectrum(self, like: Tensor) -> Tensor:
        return torch.view_as_real(self._transfer(like)).square().sum(-1)

"""Coarser pixels, for super-resolution."""

from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import check_count
from torchtv.common.fft import forward_fft, half_spectrum, inverse_fft
from torchtv.common.tensors import divide, real_dtype
from torchtv.operators.base import DataStep, Operator
from torchtv.operators.imaging.blur import Blur


class Downsample(Operator):
    """The mean of each square cell: `(..., H, W)` to `(..., H/factor, W/factor)`.

    A `kernel` replaces the mean by a periodic `Blur`, sampled at pixel `(factor − 1) // 2` of each
    cell. So a box kernel of the cell's size gives the mean again.

    >>> operators.Downsample((2, 4), 2)(torch.arange(8.0).reshape(2, 4))
    tensor([[2.5000, 4.5000]])
    """

    self_contained = True

    def __init__(self, shape: tuple[int, ...], factor: int, kernel: Any = None) -> None:
        super().__init__(shape, None)
        check_count(factor, "factor")
        if any(size % factor for size in self.shape):
            raise ValueError(
                f"shape must be a multiple of factor={factor} on every axis, got {self.shape}; "
                "use the shape of the coarse image times the factor"
            )
        self.factor, self.blur = int(factor), None if kernel is None else Blur(kernel, shape)
        self.measurement_shape = self._coarse = tuple(size // factor for size in self.shape)
        self.batch_shape = () if self.blur is None else self.blur.batch_shape

    def _forward(self, x: Tensor) -> Tensor:
        x = x if self.blur is None else self.blur(x)
        for axis in self._image_dims:
            cells = x.unflatten(axis, (x.shape[axis] // self.factor, self.factor))
            x = (
                cells.mean(axis)
                if self.blur is None
                else cells.select(axis, (self.factor - 1) // 2)
            )
        return x.contiguous()

    def _adjoint(self, f: Tensor) -> Tensor:
        cell = torch.arange(self.factor, device=f.device) == (self.factor - 1) // 2
        shares = cell.to(real_dtype(f))
        shares = torch.full_like(shares, 1 / self.factor) if self.blur is None else shares
        for axis in self._image_dims:
            f = (f.unsqueeze(axis) * shares.view(-1, *[1] * (-axis - 1))).flatten(axis - 1, axis)
        return f if self.blur is None else self.blur.adjoint(f)

    def frame_bound(self, like: Tensor) -> Tensor | None:
        if self.blur is not None:
            return None
        return like.new_full((), self.factor**-self.ndim, dtype=real_dtype(like))

    def data_step(self, f: Tensor) -> DataStep | None:
        if self.blur is None or (power := self.blur.spectrum(f)) is None:
            return super().data_step(f)
        # AAᵀ is circulant on the coarse grid: each frequency gets the mean power of its aliases.
        for axis in self._image_dims:
            power = power.unflatten(axis, (self.factor, -1)).mean(axis - 1)
        power = power if f.is_complex() else half_spectrum(power)
        floor = (10 * torch.finfo(power.dtype).eps) ** 2
        seen = power > floor * power.amax(self._image_dims, keepdim=True)

        def step(v: Tensor, damping: Tensor) -> Tensor:
            response = divide(torch.ones_like(power), (power + damping) * seen)
            spectrum = forward_fft(f - self(v), self._coarse) * response
            return v + self.adjoint(inverse_fft(spectrum, self._coarse, not f.is_complex()))

        return step

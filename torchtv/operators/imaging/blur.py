"""Convolution with a known kernel."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.checks import check_choice, check_finite
from torchtv.common.fft import fast_length, forward_fft, half_spectrum, inverse_fft
from torchtv.common.tensors import as_float, is_concrete, match_precision, real_dtype, register
from torchtv.operators.base import Alternative, DataStep, Operator
from torchtv.operators.circulant import Circulant
from torchtv.operators.imaging.separable import decompose
from torchtv.operators.traits import Traits


class Blur(Circulant):
    """f = kernel ∗ x. The real kernel is used as given, not normalised.

    With `boundary="periodic"` it wraps around the edges, has its centre at `size // 2` on each
    axis, and maps `(..., *shape)` to `(..., *shape)`. With "valid", f holds only the pixels that
    the kernel covers whole: `size − 1` fewer on each axis, as in a real photograph. Leading
    dimensions of the kernel give each sample its own. Valid blurs solve fastest with a separable
    kernel, such as a Gaussian or a box.

    >>> A = operators.Blur(torch.ones(3, 3) / 9, (8, 8), boundary="valid")
    >>> A(torch.ones(8, 8)).shape
    torch.Size([6, 6])
    """

    self_contained, traits = True, Traits(gives_picture=True)
    kernel: Tensor

    def __init__(
        self,
        kernel: Any,
        shape: tuple[int, ...],
        boundary: Literal["periodic", "valid"] | None = None,
    ) -> None:
        super().__init__(shape, None)
        self.traits = self.traits if boundary is None else self.traits.stating("boundary")
        boundary = "periodic" if boundary is None else boundary
        check_choice(boundary, "boundary", ("periodic", "valid"))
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
        self.boundary, self.measurement_shape = boundary, self.shape
        if boundary == "valid":
            self.measurement_shape = tuple(n - k + 1 for n, k in zip(self.shape, sizes))

    def alternatives(self, f: Tensor) -> Iterator[Alternative]:
        """A blur that wraps leaves the picture as smooth across its edges as beside them."""
        for axis in range(-self.ndim, 0) if self.boundary == "periodic" else ():
            steps = (f - f.roll(1, axis)).square().movedim(axis, 0)
            if (
                len(steps) > 2
                and self.kernel.shape[axis] > 1
                and steps[0].sum() > (steps[1] + steps[-1]).sum()
            ):
                words = (
                    "the blur does not wrap around the edges, as a lens does not (torchtv.deblur)"
                )
                yield Alternative("boundary", words, *scene_blur(self.kernel, self.shape))
                return

    @property
    def _grid(self) -> tuple[int, ...]:
        """The FFT's size; valid pixels never see the wrap, so any larger size serves them."""
        return self.shape if self.boundary == "periodic" else tuple(map(fast_length, self.shape))

    def _transfer(self, like: Tensor) -> Tensor:
        def transform() -> Tensor:
            sizes, dims = self.kernel.shape[-self.ndim :], self._image_dims
            origin = [k // 2 if self.boundary == "periodic" else k - 1 for k in sizes]
            padded = _padded(match_precision(self.kernel, like), self._grid)
            return torch.fft.fftn(padded.roll([-k for k in origin], dims), dim=dims)

        return self.cached("transfer", like, transform)

    def _convolve(self, x: Tensor, transfer: Tensor, shape: tuple[int, ...]) -> Tensor:
        grid, real = self._grid, not x.is_complex()
        x = _padded(x, grid)
        if x.numel():
            transfer = half_spectrum(transfer) if real else transfer
            x = inverse_fft(forward_fft(x, grid) * transfer, grid, real)
        for axis, size in enumerate(shape, -len(shape)):
            x = x.narrow(axis, 0, size)
        return x.contiguous()

    def _forward(self, x: Tensor) -> Tensor:
        return self._convolve(x, self._transfer(x), self.measurement_shape or ())

    def _adjoint(self, f: Tensor) -> Tensor:
        return self._convolve(f, self._transfer(f).conj(), self.shape)

    def _adjoint_spectrum(self, f: Tensor) -> tuple[Tensor, bool]:
        """Without the way through an image, whose rounding would swamp the weak frequencies."""
        transfer, real = self._transfer(f).conj(), not f.is_complex()
        return forward_fft(f, self.shape) * (half_spectrum(transfer) if real else transfer), real

    def data_step(self, f: Tensor) -> DataStep | None:
        if self.boundary == "periodic":
            return super().data_step(f)
        # A gradient could leave the separable kernels.
        if self.kernel.requires_grad or not (is_concrete(f) and f.numel()):
            return None
        parts = self.cached("decomposition", f, lambda: decompose(self.kernel, self.shape, f))
        return None if parts is None else parts.data_step(f)

    def coverage(self, like: Tensor) -> Tensor | None:
        """The pixels that the kernel's centre passes. The scene beyond them is barely seen."""
        if self.boundary == "periodic":
            return None
        inside = like.new_ones(self.measurement_shape or (), dtype=real_dtype(like))
        sizes = self.kernel.shape[-self.ndim :]
        return pad(inside, [side for k in sizes[::-1] for side in ((k - 1) // 2, k // 2)])

    def spectrum(self, like: Tensor) -> Tensor | None:
        if self.boundary == "valid":
            return None
        return torch.view_as_real(self._transfer(like)).square().sum(-1)


def _padded(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    margins = [side for n, k in zip(shape[::-1], x.shape[::-1]) for side in (0, n - k)]
    return pad(x, margins) if any(margins) else x


def scene_blur(kernel: Tensor, shape: Sequence[int]) -> tuple[Operator, tuple[slice, ...]]:
    """From the whole scene that lights a picture of this shape; and the picture's place in it."""
    if kernel.ndim < len(shape):
        raise ValueError(
            f"kernel must have at least {len(shape)} axes (..., h, w), got {tuple(kernel.shape)}"
        )
    pairs = list(zip(shape, kernel.shape[-len(shape) :]))
    A = Blur(kernel, tuple(n + k - 1 for n, k in pairs), "valid")
    return A, tuple(slice((k - 1) // 2, (k - 1) // 2 + n) for n, k in pairs)


def widened(x: Tensor, inside: tuple[slice, ...], shape: Sequence[int]) -> Tensor:
    """A map of the picture, which goes on over the scene as it ends."""
    for axis, part in enumerate(inside, start=-len(inside)):
        places = torch.arange(shape[axis], device=x.device) - part.start
        x = x.index_select(axis, places.clamp(0, x.shape[axis] - 1))
    return x

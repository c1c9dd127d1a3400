"""The paper's operator: random rows of the DCT of scrambled pixels."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchtv._linear import apply_linear, is_recorded
from torchtv._tensors import complex_dtype, generator, real_dtype, times
from torchtv.kernels.rearranging import blend_turned, take, transposed_product
from torchtv.operators.base import DataStep
from torchtv.operators.rows import (
    PartialTransform,
    by_parts,
    checked_indices,
    invert,
    random_rows,
    row_count,
)

_COMPACT_FROM = 2**22  # pixels; from here on, the tables trade a little speed for memory


class PartialDCT(PartialTransform):
    """f = DCT(x.flatten()[permutation])[rows], with the orthonormal DCT-II, so AAᵀ = I.

    Maps `(..., *shape)` to `(..., m)` with m = round(ratio · pixels), in O(n log n) for any size.
    Random rows always include the constant one. `scramble=False` leaves the pixels in order, which
    reconstructs far worse. `rows` and `permutation` replace the random draws.

    >>> A = operators.PartialDCT((16, 20), ratio=0.3, seed=0)
    >>> A(torch.rand(4, 16, 20)).shape
    torch.Size([4, 96])
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        ratio: float = 0.3,
        *,
        seed: int | None = 0,
        scramble: bool = True,
        rows: Any = None,
        permutation: Any = None,
    ) -> None:
        super().__init__(shape, None)
        pixels, source = math.prod(self.shape), generator(seed)
        if rows is None:
            rows = random_rows(row_count(ratio, pixels), pixels, source)
        self._store(rows, permutation, scramble, source)
        self._height = max(d for d in range(1, math.isqrt(pixels) + 1) if pixels % d == 0)

    def _plan(self, like: Tensor) -> "_Plan":
        def build() -> _Plan:
            rows = checked_indices(self.rows, "rows", len(self.permutation))
            return _Plan(rows, self._checked_permutation(), self._height, like)

        like = like.real
        return self.cached("plan", like, build)

    def _forward(self, x: Tensor) -> Tensor:
        if x.numel() == 0:
            return x.flatten(-self.ndim)[..., : len(self.rows)]
        plan = self._plan(x)
        return by_parts(plan.measure, x.flatten(-self.ndim))

    def _adjoint(self, f: Tensor) -> Tensor:
        if f.numel() == 0:
            return f.new_zeros(*f.shape[:-1], *self.shape)
        plan = self._plan(f)
        return by_parts(plan.back_project, f).unflatten(-1, self.shape)

    def gram(self, x: Tensor) -> Tensor:
        x = self._accept(x, "x", self.shape)
        # A subclass may have changed the map.
        if x.is_complex() or x.numel() == 0 or type(self) is not PartialDCT:
            return super().gram(x)
        return self._plan(x).gram(x.flatten(-self.ndim)).view(x.shape)

    def frame_bound(self, like: Tensor) -> Tensor:
        return like.new_ones((), dtype=real_dtype(like))

    def data_step(self, f: Tensor) -> DataStep | None:
        if f.is_complex():
            return super().data_step(f)
        plan, ndim = self._plan(f), self.ndim
        target, back_projection = plan.write(f), functools.cache(lambda: self._adjoint(f))

        def step(v: Tensor, damping: Tensor) -> Tensor:
            pixels, share = v.flatten(-ndim), (damping.flatten(-ndim) + 1).reciprocal()
            if is_recorded(v, damping) and not f.requires_grad:
                residual = back_projection().flatten(-ndim) - plan.gram(pixels)
                return pixels.addcmul(share, residual).view(v.shape)
            # Blending in the slots avoids reading the m coefficients out and writing them back.
            return plan.blend(pixels, target, share).view(v.shape)

        return step


class _Plan:
    """Tables for a length-n DCT by Makhoul's method, with the FFT in four steps.

    With v the even pixels followed by the odd ones reversed, W_k = FFT(v)_k · exp(−iπk/2n) holds
    DCT coefficient k in its real part and coefficient n − k in minus its imaginary part. These
    real numbers are the *slots*. The FFT of length n = height · width is done as short FFTs along
    both axes of a grid with a twiddle between them, which is several times faster than one long
    FFT. All reordering folds into the scramble, so the pixels are gathered once.
    """

    def __init__(self, rows: Tensor, permutation: Tensor, height: int, like: Tensor) -> None:
        n = len(permutation)
        width = n // height
        half = width // 2 + 1
        self.grid = (height, width)
        makhoul = torch.cat([permutation[::2], permutation[1::2].flip(0)])
        self.order = makhoul.view(width, height).mT.flatten()
        self.inverse_order = invert(self.order)

        down = torch.arange(height, dtype=real_dtype(like), device=like.device)
        across = torch.arange(half, dtype=real_dtype(like), device=like.device)
        # Makhoul's factor for k = across + width · down separates; one part joins the twiddle.
        self.twiddle = _phase((2 * down[:, None] + 0.5) * across / n).to(complex_dtype(like))
        self.untwiddle = self.twiddle.conj() if n >= _COMPACT_FROM else self.twiddle.conj_physical()
        self.shift = _phase(down / (2 * height)).to(complex_dtype(like))

        # A real FFT keeps k or n − k; in its first and last column it keeps both.
        mirrors = (n - rows) % n
        has_real, has_imaginary = rows % width < half, (mirrors % width < half) & (rows > 0)
        real_slots, imaginary_slots = (
            (2 * ((k % width).clamp_max(half - 1) * height + k // width) + part).int()
            for part, k in enumerate((rows, mirrors))
        )
        self.slots = torch.where(has_real, real_slots, imaginary_slots)
        size = (1 + (rows > 0).to(real_dtype(like))).div(n).sqrt()
        self.scale = torch.where(has_real, size, -size)

        # Writing is a gather too: each slot knows its measurement, or has the factor zero.
        twins = torch.where(has_imaginary, imaginary_slots, real_slots)
        numbers = torch.arange(len(rows), dtype=torch.int32, device=like.device)
        self.sources, self.factors = (x.new_zeros(2 * half * height) for x in (numbers, size))
        self.sources[twins], self.factors[twins] = numbers, -1 / size
        self.sources[self.slots], self.factors[self.slots] = numbers, 1 / self.scale

    # These reuse one name, which frees each image-sized stage as soon as it has been read.
    # They avoid flatten: vectorised Jacobians run them, and have no rule for it.

    def measure(self, pixels: Tensor) -> Tensor:
        x = torch.view_as_real(times(self._spectrum(pixels), self.shift))
        return take(x.reshape(*pixels.shape[:-1], -1), self.slots) * self.scale

    def back_project(self, f: Tensor) -> Tensor:
        x = torch.view_as_complex(self.write(f).view(*f.shape[:-1], -1, self.grid[0], 2))
        x = self._grid(torch.fft.ifft(times(x, self.shift.conj())))
        return take(x, self.inverse_order)

    def blend(
        self, pixels: Tensor, target: Tensor | None = None, share: Tensor | None = None
    ) -> Tensor:
        """Move the measured slots `share` of the way to `target`. Without one, this is AᵀA."""
        x = blend_turned(self._spectrum(pixels), self.shift, self.factors, target, share)
        x = torch.fft.ifft(x)
        x = self._grid(x)
        return take(x, self.inverse_order)

    def gram(self, pixels: Tensor) -> Tensor:
        return apply_linear(self.blend, self.blend, pixels)

    def write(self, f: Tensor) -> Tensor:
        return times(take(f, self.sources), self.factors)

    def _spectrum(self, pixels: Tensor) -> Tensor:
        x = torch.fft.rfft(take(pixels, self.order, self.grid))
        return torch.fft.fft(times(x, self.twiddle).mT)

    def _grid(self, x: Tensor) -> Tensor:
        x = transposed_product(x, self.untwiddle)
        return torch.fft.irfft(x, self.grid[1]).reshape(*x.shape[:-2], -1)


def _phase(half_turns: Tensor) -> Tensor:
    angle = -math.pi * half_turns
    return torch.complex(angle.cos(), angle.sin())

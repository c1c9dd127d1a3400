"""The paper's operator: random rows of the DCT of scrambled pixels."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchtv._symmetric import apply_symmetric, is_recorded
from torchtv._tensors import complex_dtype, generator, real_dtype, times, towards
from torchtv.operators.base import DataStep
from torchtv.operators.rows import PartialTransform, by_parts, invert, random_rows, row_count, take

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
        like = like.real
        return self.cached(
            "plan", like, lambda: _Plan(self.rows, self.permutation, self._height, like)
        )

    def _forward(self, x: Tensor) -> Tensor:
        if x.numel() == 0:
            return x.flatten(-self.ndim)[..., : len(self.rows)]
        plan = self._plan(x)
        return by_parts(lambda part: plan.read(plan.transform(part)), x.flatten(-self.ndim))

    def _adjoint(self, f: Tensor) -> Tensor:
        if f.numel() == 0:
            return f.new_zeros(*f.shape[:-1], *self.shape)
        plan = self._plan(f)
        return by_parts(lambda part: plan.invert(plan.write(part)), f).unflatten(-1, self.shape)

    def gram(self, x: Tensor) -> Tensor:
        x = self._accept(x, "x", self.shape)
        # A subclass may have changed the map.
        if x.is_complex() or x.numel() == 0 or type(self) is not PartialDCT:
            return super().gram(x)
        return apply_symmetric(self._plan(x).project, x.flatten(-self.ndim)).view(x.shape)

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
                residual = back_projection().flatten(-ndim) - apply_symmetric(plan.project, pixels)
                return pixels.addcmul(share, residual).view(v.shape)
            # Blending in the slots avoids reading the m coefficients out and writing them back.
            pixels = plan.invert(towards(plan.transform(pixels), target, plan.sampled * share))
            return pixels.view(v.shape)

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
        compact = n >= _COMPACT_FROM
        index_type = torch.int32 if compact else torch.int64
        permutation = permutation.to(index_type)
        makhoul = torch.cat([permutation[::2], permutation[1::2].flip(0)])
        self.order = makhoul.view(width, height).mT.flatten()
        self.inverse_order = invert(self.order)

        down = torch.arange(height, dtype=real_dtype(like), device=like.device)
        across = torch.arange(half, dtype=real_dtype(like), device=like.device)
        # Makhoul's factor for k = across + width · down separates; one part joins the twiddle.
        self.twiddle = _phase((2 * down[:, None] + 0.5) * across / n).to(complex_dtype(like))
        self.untwiddle = self.twiddle.conj() if compact else self.twiddle.conj_physical()
        self.shift = _phase(down / (2 * height)).to(complex_dtype(like))
        self.unshift = self.shift.conj_physical()

        # A real FFT keeps k or n − k; in its first and last column it keeps both.
        mirrors = (n - rows) % n
        has_real, has_imaginary = rows % width < half, (mirrors % width < half) & (rows > 0)
        real_slots, imaginary_slots = (
            2 * ((k % width).clamp_max(half - 1) * height + k // width) + part
            for part, k in enumerate((rows, mirrors))
        )
        self.slots = torch.where(has_real, real_slots, imaginary_slots).to(index_type)
        size = (1 + (rows > 0).to(real_dtype(like))).div(n).sqrt()
        self.scale = torch.where(has_real, size, -size)

        # Writing is a gather too: each slot knows its measurement, or has the factor zero.
        twins = torch.where(has_imaginary, imaginary_slots, real_slots)
        numbers = torch.arange(len(rows), dtype=index_type, device=like.device)
        self.sources, self.factors = (x.new_zeros(2 * half * height) for x in (numbers, size))
        self.sources[twins], self.factors[twins] = numbers, -1 / size
        self.sources[self.slots], self.factors[self.slots] = numbers, 1 / self.scale
        self.sampled = (self.factors != 0).to(torch.bool if compact else size.dtype)

    # These two reuse one name, which frees each image-sized stage as soon as it has been read.
    # They avoid flatten: vectorised Jacobians run them, and have no rule for it.

    def transform(self, pixels: Tensor) -> Tensor:
        x = torch.fft.rfft(take(pixels, self.order, self.grid))
        x = torch.fft.fft(times(x, self.twiddle).mT)
        return torch.view_as_real(times(x, self.shift)).reshape(*pixels.shape[:-1], -1)

    def invert(self, x: Tensor) -> Tensor:
        """The inverse of `transform`; it may overwrite the slots `x`."""
        lead, (height, width) = x.shape[:-1], self.grid
        x = torch.fft.ifft(times(torch.view_as_complex(x.view(*lead, -1, height, 2)), self.unshift))
        x = x.mT.contiguous()
        x = torch.fft.irfft(times(x, self.untwiddle), width)
        return take(x.reshape(*lead, -1), self.inverse_order)

    def project(self, pixels: Tensor) -> Tensor:
        """AᵀA."""
        return self.invert(times(self.transform(pixels), self.sampled))

    def read(self, slots: Tensor) -> Tensor:
        return take(slots, self.slots) * self.scale

    def write(self, f: Tensor) -> Tensor:
        return times(take(f, self.sources), self.factors)


def _phase(half_turns: Tensor) -> Tensor:
    angle = -math.pi * half_turns
    return torch.complex(angle.cos(), angle.sin())

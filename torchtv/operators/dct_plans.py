"""Two ways to compute a length-n DCT of scrambled pixels, by Makhoul's method in four steps.

With v the even pixels followed by the odd ones reversed, W_k = FFT(v)_k · exp(−iπk/2n) holds DCT
coefficient k in its real part and coefficient n − k in minus its imaginary part. These real numbers
are the *slots*. The FFT of length n = height · width is done as short FFTs along both axes of a
grid with a twiddle between them, which is several times faster than one long FFT. All reordering
folds into the scramble, so the pixels are gathered once.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv._tensors import times, towards
from torchtv.kernels import cosine
from torchtv.kernels.rearranging import take
from torchtv.kernels.simd import LANES
from torchtv.operators.rows import invert


def grid_for(pixels: int) -> tuple[int, int]:
    """The squarest (height, width), with an even width if there is one."""
    unit = 2 - pixels % 2
    height = max(d for d in range(1, math.isqrt(pixels) + 1) if pixels // unit % d == 0)
    return height, pixels // height


class Slots:
    """Where the measurements lie among the slots, which `number(across, down, part)` counts."""

    def __init__(
        self,
        rows: Tensor,
        grid: tuple[int, int],
        count: int,
        number: Callable[..., Tensor],
        like: Tensor,
    ) -> None:
        n, width = math.prod(grid), grid[1]
        # A real FFT keeps k or n − k; in its first and last column it keeps both.
        half, mirrors = width // 2 + 1, (n - rows) % n
        has_real, has_imaginary = rows % width < half, (mirrors % width < half) & (rows > 0)
        real_slots, imaginary_slots = (
            number((k % width).clamp_max(half - 1), k // width, part).int()
            for part, k in enumerate((rows, mirrors))
        )
        self.slots = torch.where(has_real, real_slots, imaginary_slots)
        size = (1 + (rows > 0).to(like.dtype)).div(n).sqrt()
        self.scale = torch.where(has_real, size, -size)

        # Writing is a gather too: each slot knows its measurement, or has the factor zero.
        twins = torch.where(has_imaginary, imaginary_slots, real_slots)
        numbers = torch.arange(len(rows), dtype=torch.int32, device=like.device)
        self.sources, self.factors = (x.new_zeros(count) for x in (numbers, size))
        self.sources[twins], self.factors[twins] = numbers, -1 / size
        self.sources[self.slots], self.factors[self.slots] = numbers, 1 / self.scale

    def read(self, slots: Tensor) -> Tensor:
        return take(slots, self.slots) * self.scale

    def write(self, f: Tensor) -> Tensor:
        if f.shape[-1] != len(self.slots):  # the kernel would read beyond it
            raise ValueError(
                f"A.rows lists {len(self.slots)} rows, but f has {f.shape[-1]} entries"
            )
        return times(take(f, self.sources), self.factors)


class LibraryPlan(Slots):
    """With PyTorch's FFTs: for any size and device, and for tracing. Pixels are (..., n)."""

    def __init__(self, rows: Tensor, permutation: Tensor, like: Tensor) -> None:
        self.grid = height, width = grid_for(len(permutation))
        count = 2 * (width // 2 + 1) * height
        super().__init__(
            rows, self.grid, count, lambda k, d, part: 2 * (k * height + d) + part, like
        )
        self.order = _makhoul(permutation).view(width, height).mT.flatten()
        self.inverse_order = invert(self.order)
        self.twiddle = _phase(_twiddle_turns(height, width, like, len(permutation)))
        self.shift = _phase(_count(height, like) / (2 * height))

    # These two reuse one name, which frees each image-sized stage as soon as it has been read.
    # They avoid flatten: vectorised Jacobians run them, and have no rule for it.

    def transform(self, pixels: Tensor) -> Tensor:
        x = torch.fft.rfft(take(pixels, self.order, self.grid))
        x = torch.fft.fft(times(x, self.twiddle).mT)
        return torch.view_as_real(times(x, self.shift)).reshape(*pixels.shape[:-1], -1)

    def invert(self, x: Tensor) -> Tensor:
        """The inverse of `transform`; it may overwrite the slots `x`."""
        lead, (height, width) = x.shape[:-1], self.grid
        x = times(torch.view_as_complex(x.view(*lead, -1, height, 2)), self.shift.conj())
        x = torch.fft.ifft(x).mT.contiguous()
        x = torch.fft.irfft(times(x, self.twiddle.conj()), width)
        return take(x.reshape(*lead, -1), self.inverse_order)

    def project(self, pixels: Tensor) -> Tensor:
        """AᵀA."""
        return self.invert(times(self.transform(pixels), self.factors != 0))

    def blend(self, pixels: Tensor, target: Tensor, damping: Tensor) -> Tensor:
        """The data step. Blending in the slots avoids reading them out and writing them back."""
        return self.invert(
            towards(self.transform(pixels), target, (self.factors != 0) / (1 + damping))
        )


class FusedPlan(Slots):
    """The same by one CPU kernel. Pixels may have any shape."""

    @staticmethod
    def suits(pixels: int) -> bool:
        return pixels % 2 == 0 and max(cosine.radices(pixels)) <= cosine.LARGEST_RADIX

    def __init__(self, rows: Tensor, permutation: Tensor, like: Tensor) -> None:
        n = len(permutation)
        height, width = grid_for(n)
        half, spare, down = width // 2, -height % LANES, cosine.positions(height)
        order = _makhoul(permutation).view(width, height)
        entries = torch.arange(width * (height + spare), dtype=torch.int32, device="cpu")
        entries = entries.view(-1, width, LANES).transpose(0, 1).flatten(1)[:, :height]
        inverse_order = torch.empty_like(permutation).index_put_((order,), entries)
        order = pad(order, (0, spare)).view(width, -1, LANES).transpose(0, 1).contiguous()
        angle = (
            _twiddle_turns(height + spare, width, like, n).view(-1, LANES, half + 1).mT * -math.pi
        )
        twiddle = torch.stack([angle.cos(), angle.sin()], 2).mul_(0.5)
        turns = [
            _count(half, like) * 2 / half,
            _count(height, like) * 2 / height,
            _count(half + 1, like) / half + 0.5,
            invert(down).to(like.dtype) / (2 * height),
        ]
        stages = [
            (cosine.radices(size) + [1] * cosine.STAGES)[: cosine.STAGES] for size in (half, height)
        ]
        across = cosine.positions(half)
        steps = torch.cat([across.new_tensor(stages).flatten(), across, across[:1]]).int()
        roots = _phase(torch.cat(turns))
        self.tables = cosine.Tables(order, inverse_order, twiddle, roots, steps, height, width)
        del entries, angle

        def number(k: Tensor, d: Tensor, part: int) -> Tensor:
            return (k // LANES * height + down[d]) * cosine.ROW + part * LANES + k % LANES

        super().__init__(rows, (height, width), self.tables.slots, number, like)

    def transform(self, pixels: Tensor) -> Tensor:
        slots = pixels.new_empty(*pixels.shape[:-1], self.tables.slots)
        cosine.transform(self.tables, pixels, slots, None)
        return slots

    def invert(self, slots: Tensor) -> Tensor:
        out = slots.new_empty(*slots.shape[:-1], len(self.tables.inverse_order))
        cosine.transform(self.tables, None, slots, out)
        return out

    def project(self, pixels: Tensor) -> Tensor:
        out = cosine.new_pixels(self.tables, pixels, pixels.shape)
        cosine.transform(self.tables, pixels, None, out, self.factors)
        return out

    def blend(self, pixels: Tensor, target: Tensor, damping: Tensor) -> Tensor:
        """Every image needs its own target and damping."""
        out = cosine.new_pixels(self.tables, pixels, pixels.shape)
        cosine.transform(self.tables, pixels, target, out, self.factors, damping)
        return out


def _makhoul(permutation: Tensor) -> Tensor:
    return torch.cat([permutation[::2], permutation[1::2].flip(0)])


def _count(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device)


def _twiddle_turns(height: int, width: int, like: Tensor, n: int) -> Tensor:
    """Makhoul's factor for k = across + width · down separates; one part joins the twiddle."""
    return (2 * _count(height, like)[:, None] + 0.5) * _count(width // 2 + 1, like) / n


def _phase(half_turns: Tensor) -> Tensor:
    angle = -math.pi * half_turns
    return torch.complex(angle.cos(), angle.sin())

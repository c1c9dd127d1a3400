"""The length-n DCT of scrambled pixels, by Makhoul's method in four steps.

With v the even pixels followed by the odd ones reversed, W_k = FFT(v)_k · exp(−iπk/2n) holds DCT
coefficient k in its real part and coefficient n − k in minus its imaginary part. These real numbers
are the *slots*. The FFT of length n = height · width is done as short FFTs along both axes of a
grid with a twiddle between them, which is several times faster than one long FFT. All reordering
folds into the scramble, so the pixels are gathered once.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtv.common.exporting import constant, once
from torchtv.common.tensors import inverse_permutation, times
from torchtv.kernels.dispatch import Draw, Family
from torchtv.kernels.pointwise import take

_DENSE_PIXELS = 1024  # up to which ONNX gets a matrix; the two then take 9 MB


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    pixels, damping, size = draw(2, side * side), draw(2, 1), side * side
    rows, permutation = draw(size).argsort()[: size // 3], draw(size).argsort().int()
    plans: dict[bool, Plan] = {}

    def call() -> Sequence[Tensor]:
        if (key := family.twins(pixels) is None) not in plans:
            plans[key] = new_plan(pixels, rows, permutation)
        plan = plans[key]
        f = plan.read(plan.transform(pixels))
        moved = plan.descend(pixels.flip(0), plan.write(f), damping, True)
        return f, plan.invert(plan.write(f)), moved, plan.descend(pixels, None, None, False)

    return call


family = Family(__name__, _example)


def grid_for(pixels: int) -> tuple[int, int]:
    """The squarest (height, width), with an even width if there is one."""
    unit = 2 - pixels % 2
    height = max(d for d in range(1, math.isqrt(pixels) + 1) if pixels // unit % d == 0)
    return height, pixels // height


class Plan:
    """A transform, and where the measurements lie among its slots. Pixels are (..., n).

    `number(across, down, part)` counts the slots.
    """

    #: Whether `descend` takes pixels and lengths in any shape.
    takes_images = False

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
        for places, factors in ((twins.long(), -1 / size), (self.slots.long(), 1 / self.scale)):
            self.sources[places], self.factors[places] = numbers, factors

    def read(self, slots: Tensor) -> Tensor:
        return take(slots, self.slots, self.slots.shape) * self.scale

    def write(self, f: Tensor) -> Tensor:
        if f.shape[-1] != len(self.slots):  # the kernel would read beyond it
            raise ValueError(
                f"A.rows lists {len(self.slots)} rows, but f has {f.shape[-1]} entries"
            )
        return times(take(f, self.sources, self.sources.shape), self.factors)

    def transform(self, pixels: Tensor) -> Tensor:
        raise NotImplementedError

    def invert(self, slots: Tensor) -> Tensor:
        """The inverse of `transform`; it may overwrite the slots."""
        raise NotImplementedError

    def descend(
        self, pixels: Tensor, target: Tensor | None, length: Tensor | None, damped: bool
    ) -> Tensor:
        """Move the measured slots `length` of the way to `target`, or to zero.

        Each image has its own length; if `damped`, it is 1/(1 + length). Without a length, the
        other slots become zero instead, which is AᵀA.
        """
        raise NotImplementedError


@family.primitive
def new_plan(like: Tensor, rows: Tensor, permutation: Tensor) -> Plan:
    return LibraryPlan(like, rows, permutation)


@family.primitive
def twiddled(x: Tensor, twiddle: Tensor, inverse: bool) -> Tensor:
    """(x · twiddle)ᵀ, or its inverse, for a temporary x."""
    return _turned(x.mT.contiguous(), twiddle, True) if inverse else _turned(x, twiddle, False).mT


def _turned(x: Tensor, phases: Tensor, back: bool) -> Tensor:
    """x · phases, or times their conjugates, for a temporary x.

    ONNX makes fewer nodes of this real product than of a complex one.
    """
    if not torch.compiler.is_exporting():
        return times(x, phases.conj() if back else phases)
    x, parts = torch.view_as_real(x), torch.view_as_real(phases)
    cosine, sine = (parts.select(-1, k).unsqueeze(-1) for k in (0, 1))
    swapped = x.index_select(-1, constant([1, 0], x.device, torch.long))
    signs = constant([1, -1] if back else [-1, 1], x.device, x.dtype)
    return torch.view_as_complex(x * cosine + swapped * (sine * signs))


@family.primitive
def moved_slots(
    x: Tensor,
    shift: Tensor,
    factors: Tensor,
    target: Tensor | None,
    length: Tensor | None,
    damped: bool,
) -> Tensor:
    """The middle of `Plan.descend`, on the temporary x whose product with `shift` is the slots."""
    slots = torch.view_as_real(_turned(x, shift, False)).reshape(*x.shape[:-2], -1)
    slots = _moved(slots, factors, target, length, damped)
    return _turned(torch.view_as_complex(slots.view(*x.shape, 2)), shift, True)


def _moved(
    slots: Tensor, factors: Tensor, target: Tensor | None, length: Tensor | None, damped: bool
) -> Tensor:
    if length is None:
        return times(slots, factors != 0)
    share = (factors != 0) / (1 + length) if damped else (factors != 0) * length
    return slots * (1 - share) if target is None else slots.lerp(target, share)


class LibraryPlan(Plan):
    """With PyTorch's FFTs: for any size and device, and for tracing."""

    def __init__(self, like: Tensor, rows: Tensor, permutation: Tensor) -> None:
        self.grid = height, width = grid_for(len(permutation))
        count = 2 * (width // 2 + 1) * height
        super().__init__(
            rows, self.grid, count, lambda k, d, part: 2 * (k * height + d) + part, like
        )
        self.order = makhoul_order(permutation).view(width, height).mT.flatten()
        self.inverse_order = inverse_permutation(self.order)
        self.twiddle = phase(twiddle_turns(height, width, like, len(permutation)))
        self.shift = phase(count_to(height, like) / (2 * height))

    # These avoid flatten: vectorised Jacobians run them, and have no rule for it.

    def transform(self, pixels: Tensor) -> Tensor:
        return pixels @ self._matrices()[0] if self._is_dense() else self._by_fft(pixels)

    def invert(self, slots: Tensor) -> Tensor:
        return slots @ self._matrices()[1] if self._is_dense() else self._back_by_fft(slots)

    def _is_dense(self) -> bool:
        """ONNX makes fifty nodes of the FFTs, and its exporter's time grows with their square."""
        is_onnx = torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()
        return is_onnx and len(self.order) <= _DENSE_PIXELS

    def _matrices(self) -> tuple[Tensor, Tensor]:
        def eye(size: int) -> Tensor:
            return torch.eye(size, dtype=self.scale.dtype, device=self.scale.device)

        sizes = len(self.order), len(self.factors)
        return once(self, lambda: (self._by_fft(eye(sizes[0])), self._back_by_fft(eye(sizes[1]))))

    def _by_fft(self, pixels: Tensor) -> Tensor:
        x = _turned(self._spectrum(pixels), self.shift, False)
        return torch.view_as_real(x).reshape(*pixels.shape[:-1], -1)

    def _back_by_fft(self, slots: Tensor) -> Tensor:
        x = torch.view_as_complex(slots.view(*slots.shape[:-1], -1, self.grid[0], 2))
        return self._pixels(_turned(x, self.shift, True))

    def descend(
        self, pixels: Tensor, target: Tensor | None, length: Tensor | None, damped: bool
    ) -> Tensor:
        if self._is_dense():
            return self.invert(_moved(self.transform(pixels), self.factors, target, length, damped))
        return self._pixels(
            moved_slots(self._spectrum(pixels), self.shift, self.factors, target, length, damped)
        )

    def _spectrum(self, pixels: Tensor) -> Tensor:
        x = torch.fft.rfft(take(pixels, self.order, self.grid))
        return torch.fft.fft(twiddled(x, self.twiddle, False))

    def _pixels(self, x: Tensor) -> Tensor:
        x = torch.fft.irfft(twiddled(torch.fft.ifft(x), self.twiddle, True), self.grid[1])
        return take(x.reshape(*x.shape[:-2], -1), self.inverse_order, self.order.shape)


def makhoul_order(permutation: Tensor) -> Tensor:
    return torch.cat([permutation[::2], permutation[1::2].flip(0)])


def count_to(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device)


def twiddle_turns(height: int, width: int, like: Tensor, n: int) -> Tensor:
    """Makhoul's factor for k = across + width · down separates; one part joins the twiddle."""
    return (2 * count_to(height, like)[:, None] + 0.5) * count_to(width // 2 + 1, like) / n


def phase(half_turns: Tensor) -> Tensor:
    angle = -math.pi * half_turns
    return torch.complex(angle.cos(), angle.sin())

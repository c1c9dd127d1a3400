"""The non-uniform FFT: FINUFFT on the host, and gridding in PyTorch everywhere else.

Both map stacks `(n, *shape)` to `(n, m)` and back, without the factor 1/√pixels.
"""

import itertools
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.common.fft import fast_length
from torchtv.common.tensors import complex_dtype
from torchtv.kernels.cpu.runtime.launch import threads_for

#: On a grid twice as fine, each cell of the kernel's width adds about one digit.
_DIGITS = {torch.complex64: 5, torch.complex128: 11}


def finufft_if_installed() -> Any:
    try:
        import finufft
    except ImportError:
        warnings.warn(
            'NUFFT is several times faster on a CPU with FINUFFT: pip install "torchtv[mri]"',
            stacklevel=2,
        )
        return None
    return finufft


def by_finufft(
    library: Any, points: Tensor, shape: tuple[int, ...], adjoint: bool, x: Tensor
) -> Tensor:
    """Its own OpenMP threads would fight PyTorch's, so plain threads share the stack."""
    angles = (2 * math.pi * (points - points.round())).mT.contiguous().numpy(force=True)
    transform = getattr(library, f"nufft{len(shape)}d{1 if adjoint else 2}")
    result = x.new_empty(len(x), *(shape if adjoint else (len(points),)))
    # Rounding a point shifts the phase of the outer pixels, and FINUFFT refuses to promise more.
    accuracy = max(10.0 ** -_DIGITS[x.dtype], max(shape) * torch.finfo(x.dtype).eps)
    options = {"eps": accuracy, "upsampfac": 2.0, "nthreads": 1}

    def run(part: Tensor, out: Tensor) -> None:
        data = part.contiguous().numpy(force=True)
        transform(*angles, data, out=out.numpy(), isign=1 if adjoint else -1, **options)

    threads = min(len(x), threads_for(len(x) * math.prod(shape)))
    if threads == 1:
        run(x, result)
        return result
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, x.chunk(threads), result.chunk(threads)))
    return result


class Gridding(NamedTuple):
    """Interpolation from an oversampled FFT by a Kaiser-Bessel kernel, with its effect undone."""

    grid: tuple[int, ...]
    #: For each axis, (m, width): a point's neighbours in the flat grid, and their weights.
    cells: list[Tensor]
    weights: list[Tensor]
    correction: Tensor

    @classmethod
    def of(cls, points: Tensor, shape: tuple[int, ...]) -> "Gridding":
        width = _DIGITS[complex_dtype(points)] + 1
        beta = math.pi * math.sqrt((0.75 * width) ** 2 - 0.8)  # Beatty et al., 2005
        grid = tuple(fast_length(2 * size) for size in shape)
        offsets = torch.arange(width, device=points.device)
        cells, weights, correction = [], [], points.new_ones(())
        for axis, (size, fine) in enumerate(zip(shape, grid)):
            place = (points[:, axis, None] - points[:, axis, None].round()) * fine
            near = (place.detach() - width / 2).ceil().long() + offsets
            inside = (1 - ((place - near) * (2 / width)).square()).clamp_min(1e-12)
            cells.append(near % fine * math.prod(grid[axis + 1 :]))
            weights.append(torch.i0(beta * inside.sqrt()) / math.sinh(beta))
            pixel = torch.arange(size, dtype=points.dtype, device=points.device) - size // 2
            root = (beta**2 - (pixel * (math.pi * width / fine)).square()).sqrt()
            correction = correction[..., None] * (root / width * (math.sinh(beta) / root.sinh()))
        return cls(grid, cells, weights, correction)

    def _rows(self) -> Any:
        """The neighbours along the last axis, for each place on the others; this bounds memory."""
        for place in itertools.product(range(self.cells[0].shape[1]), repeat=len(self.grid) - 1):
            cells, weights = self.cells[-1], self.weights[-1]
            for axis, k in enumerate(place):
                cells = cells + self.cells[axis][:, k, None]
                weights = weights * self.weights[axis][:, k, None]
            yield cells.flatten(), weights

    def forward(self, x: Tensor) -> Tensor:
        shape, dims = self.correction.shape, tuple(range(1, x.ndim))
        margins = [side for n, k in zip(self.grid[::-1], shape[::-1]) for side in (0, n - k)]
        x = torch.nn.functional.pad(x * self.correction, margins)
        spectrum = torch.fft.fftn(x.roll([-(n // 2) for n in shape], dims), dim=dims).flatten(1)
        first, *others = [
            (spectrum.index_select(1, cells).unflatten(1, weights.shape) * weights).sum(-1)
            for cells, weights in self._rows()
        ]
        return sum(others, first)

    def adjoint(self, f: Tensor) -> Tensor:
        shape, dims = self.correction.shape, tuple(range(1, len(self.grid) + 1))
        spectrum = f.new_zeros(f.shape[0], math.prod(self.grid))
        for cells, weights in self._rows():
            spectrum = spectrum.index_add(1, cells, (f[..., None] * weights).flatten(1))
        x = torch.fft.ifftn(spectrum.unflatten(1, self.grid), dim=dims, norm="forward")
        x = x.roll([n // 2 for n in shape], dims)
        for dim, size in zip(dims, shape):
            x = x.narrow(dim, 0, size)
        return x * self.correction

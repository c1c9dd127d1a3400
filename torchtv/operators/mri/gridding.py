"""The non-uniform FFT by gridding, and by FINUFFT for a scan that is too large to store.

Both map stacks `(n, *shape)` to `(n, m)` and back.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchtv.common.checks import check_finite
from torchtv.common.fft import fast_length
from torchtv.common.tensors import complex_dtype
from torchtv.kernels.cpu.runtime.launch import threads_for

_DIGITS = {torch.complex64: 5, torch.complex128: 11}
#: A grid of twice the size took 40% longer, and one of 1.25 times loses digits to rounding.
_FINER = 1.5
_WIDTH = {torch.complex64: 7, torch.complex128: 15}  # of the kernel, which gives those digits
_MOST_STORED = 2**26  # weights, which with their indices and their transpose take 1 GB


def finufft_if_installed() -> Any:
    try:
        import finufft
    except ImportError:
        warnings.warn(
            'so large a NUFFT is faster on a CPU with FINUFFT: pip install "torchtv[mri]"',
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
        data = (part / math.sqrt(math.prod(shape))).contiguous().numpy(force=True)
        transform(*angles, data, out=out.numpy(), isign=1 if adjoint else -1, **options)

    threads = min(len(x), threads_for(len(x) * math.prod(shape)))
    if threads == 1:
        run(x, result)
        return result
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, x.chunk(threads), result.chunk(threads)))
    return result


class Interpolation(NamedTuple):
    """A sparse real matrix by its rows. Each output is summed in one order, on any device."""

    columns: Tensor
    starts: Tensor
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        table = torch.view_as_real(x.resolve_conj().contiguous()).flatten(1)
        y = embedding_bag(
            self.columns, table, self.starts, mode="sum", per_sample_weights=self.values
        )
        return torch.view_as_complex(y.unflatten(1, (-1, 2)))

    def transposed(self, width: int) -> "Interpolation":
        """For rows of equal length."""
        columns, order = self.columns.sort(stable=True)
        rows = order // (len(order) // len(self.starts))
        starts = torch.searchsorted(columns, torch.arange(width).to(columns), out_int32=True)
        return Interpolation(rows.int(), starts, self.values[order])


class Gridding(NamedTuple):
    """Interpolation from an oversampled FFT by a Kaiser-Bessel kernel, with its effect undone."""

    grid: tuple[int, ...]
    #: For each axis, (m, width): a point's neighbours in the flat grid, and their weights.
    cells: list[Tensor]
    weights: list[Tensor]
    correction: Tensor
    #: From the grid to the points, and back.
    stored: tuple[Interpolation, Interpolation] | None = None

    @classmethod
    def of(cls, points: Tensor, shape: tuple[int, ...], store: bool) -> "Gridding":
        check_finite(points, "points")  # they may have been overwritten
        width = _WIDTH[complex_dtype(points)]
        beta = math.pi * math.sqrt((width * (1 - 0.5 / _FINER)) ** 2 - 0.8)  # Beatty et al., 2005
        grid = tuple(2 * fast_length(math.ceil(_FINER * size / 2)) for size in shape)
        offsets = torch.arange(width, device=points.device)
        cells, weights, correction = [], [], points.new_full((), math.prod(shape) ** -0.5)
        for axis, (size, fine) in enumerate(zip(shape, grid)):
            place = (points[:, axis, None] - points[:, axis, None].round()) * fine
            near = (place.detach() - width / 2).ceil().long() + offsets
            inside = (1 - ((place - near) * (2 / width)).square()).clamp_min(1e-12)
            cells.append(near % fine * math.prod(grid[axis + 1 :]))
            sign = 1 - 2 * (near % 2)  # the image lies in the middle of the grid
            weights.append(sign * torch.i0(beta * inside.sqrt()) / math.sinh(beta))
            pixel = torch.arange(size, dtype=points.dtype, device=points.device) - size // 2
            root = (beta**2 - (pixel * (math.pi * width / fine)).square()).sqrt()
            correction = correction[..., None] * (root / width * (math.sinh(beta) / root.sinh()))
        gridding = cls(grid, cells, weights, correction)
        if not store:
            return gridding
        columns, values = (torch.stack(x, 1).flatten() for x in zip(*gridding._rows()))
        step = width ** len(shape)
        starts = torch.arange(0, len(columns), step, dtype=torch.int32, device=points.device)
        there = Interpolation(columns.int(), starts, values)
        return gridding._replace(stored=(there, there.transposed(math.prod(grid))))

    def _rows(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The neighbours along the last axis, for each place on the others; this bounds memory."""
        for place in itertools.product(range(self.cells[0].shape[1]), repeat=len(self.grid) - 1):
            cells, weights = self.cells[-1], self.weights[-1]
            for axis, k in enumerate(place):
                cells = cells + self.cells[axis][:, k, None]
                weights = weights * self.weights[axis][:, k, None]
            yield cells, weights

    def _padded(self, x: Tensor, way: int) -> Tensor:
        sides = zip(self.grid[::-1], self.correction.shape[::-1])
        return pad(x, [way * k for m, n in sides for k in (m // 2 - n // 2, m // 2 - (n + 1) // 2)])

    def forward(self, x: Tensor) -> Tensor:
        x = self._padded(x * self.correction, 1)
        spectrum = torch.fft.fftn(x, dim=tuple(range(1, x.ndim))).movedim(0, -1)
        spectrum = spectrum.contiguous().flatten(0, -2)  # faster than transposing the matrix
        if self.stored is not None:
            return self.stored[0](spectrum).mT
        first, *others = [
            (spectrum[cells] * weights[..., None]).sum(1) for cells, weights in self._rows()
        ]
        return sum(others, first).mT

    def adjoint(self, f: Tensor) -> Tensor:
        if self.stored is not None:
            spectrum = self.stored[1](f.mT)
        else:
            spectrum = f.new_zeros(math.prod(self.grid), f.shape[0])
            for cells, weights in self._rows():
                spectrum.index_add_(
                    0, cells.flatten(), (f.mT[:, None] * weights[..., None]).flatten(0, 1)
                )
        x, dims = spectrum.mT.unflatten(1, self.grid), tuple(range(1, len(self.grid) + 1))
        return self._padded(torch.fft.ifftn(x, dim=dims, norm="forward"), -1) * self.correction


def is_worth_storing(points: Tensor) -> bool:
    return len(points) * _WIDTH[complex_dtype(points)] ** points.shape[1] <= _MOST_STORED

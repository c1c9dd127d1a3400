"""k-space in an array: on BART's sixteen axes, or on axes that do not say which is which."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchtv.common.files import FileError
from torchtv.common.memory import check_entries
from torchtv.io.arrays import read_dense
from torchtv.io.cfl import read_cfl
from torchtv.io.kspace.header import KSpace

_COILS, _SETS, _AVERAGES = 3, 4, 14
_MOST_COILS = 128


def on_grid(source: str, coil_axis: int | None, volume: bool) -> KSpace:
    """The longest run of axes is the grid. The coils lie beside it, and slices beyond."""
    ndim = 3 if volume else 2
    k = read_dense(source, lambda s: ndim <= len(s) <= 4 and sorted(s)[-2] >= 8, "k-space").numpy()
    if k.ndim == ndim:
        return KSpace(1, lambda _: k[None], "one coil")
    guess = ""
    if coil_axis is None:
        first, guess = _longest_run(k.shape, ndim), " (a guess that --coil-axis overrules)"
        coil_axis = first + ndim if first + ndim < k.ndim else first - 1
        if 0 < first < k.ndim - ndim or k.shape[coil_axis] >= min(k.shape[first : first + ndim]):
            warnings.warn(
                f"{source} has shape {k.shape}, and the coils are taken to be on axis {coil_axis}; "
                "pass --coil-axis to say where they are",
                stacklevel=2,
            )
    if not -k.ndim <= coil_axis < k.ndim or k.shape[coil_axis] > _MOST_COILS:
        raise FileError(
            source, f"has shape {k.shape}, with no coils on axis {coil_axis}; pass --coil-axis"
        )
    stack = np.moveaxis(k, coil_axis, 0)
    if stack.ndim == ndim + 1:
        stack = stack[:, None]
    elif stack.shape[1] > stack.shape[3]:
        stack = np.moveaxis(stack, 3, 1)
    layout = f"coils on axis {coil_axis % k.ndim}{guess}"
    return KSpace(stack.shape[1], lambda index: stack[:, index], layout)


def _longest_run(shape: tuple[int, ...], length: int) -> int:
    return max(range(len(shape) - length, -1, -1), key=lambda k: min(shape[k : k + length]))


def along_trajectory(source: str, coil_axis: int | None, samples: tuple[int, ...]) -> KSpace:
    """The axes beside the trajectory's hold the slices and then the coils, or just the coils."""
    count = math.prod(samples)
    k = read_dense(
        source, lambda s: bool(s) and math.prod(s) % count == 0, f"{count} samples a coil"
    ).numpy()
    axes = list(range(k.ndim))
    runs = [axes[i:j] for i in axes[::-1] for j in range(i + 1, k.ndim + 1)]
    own = next(
        (
            run
            for run in runs
            if math.prod(k.shape[a] for a in run) == count and coil_axis not in run
        ),
        None,
    )
    if own is None:
        raise FileError(source, f"has shape {k.shape}, but the trajectory has {samples} samples")
    rest = [axis for axis in axes if axis not in own]
    if coil_axis is None:
        coil_axis = (rest[0] if own[0] == 0 else own[0] - 1) if rest else None
    coils = [axis for axis in rest if coil_axis in (axis, axis - k.ndim)]
    stack = k.transpose([axis for axis in rest if axis not in coils] + coils + own)
    stack = stack.reshape(-1, k.shape[coils[0]] if coils else 1, *stack.shape[-len(own) :])
    return KSpace(
        len(stack), lambda index: stack[index], f"coils on axis {coils[0]}" if coils else "one coil"
    )


def open_bart(path: Path) -> KSpace:
    data = read_cfl(path)
    if data.ndim > 16:
        raise FileError(path, f"has {data.ndim} axes, but BART has 16")
    grid = [size for size in data.shape[:_COILS] if size > 1]
    if len(grid) < 2 and data.shape[0] > 1:
        raise FileError(path, f"has one readout of {grid[0]} samples; an image needs two axes")
    coils, sets, averages = (data.shape[axis] for axis in (_COILS, _SETS, _AVERAGES))
    within = (*[1] * (2 - len(grid)), *grid, coils, sets, averages)
    check_entries(within, math.prod(within), 8)
    axes = tuple(1 if k in (_SETS, _AVERAGES) else data.shape[k] for k in range(_SETS, 16))

    def read(index: int) -> np.ndarray:
        place: list[Any] = [*[slice(None)] * _SETS, *np.unravel_index(index, axes, "F")]
        place[_SETS] = place[_AVERAGES] = slice(None)
        k = np.asarray(data[tuple(place)]).reshape(within, order="F")
        k = k.sum(-1) / (k != 0).sum(-1, dtype=np.float32).clip(1)  # each may sample other lines
        k = np.moveaxis(k, (-1, -2), (0, 1))
        return k[0] if sets == 1 else k

    return KSpace(math.prod(axes), read, "BART", axes=axes, sets=sets)

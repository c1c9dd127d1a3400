"""k-space and coil maps on BART's sixteen axes."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchtv.common.memory import check_entries
from torchtv.files.access import FileError
from torchtv.files.cfl import read_cfl
from torchtv.files.kspace.record import KSpace

_COILS, _SETS, _AVERAGES = 3, 4, 14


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

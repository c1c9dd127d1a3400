"""What every reader of a tomographic scan returns."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv.common.checks import check_finite
from torchtv.files.access import FileError

#: From a slice's number to its (frames, cells).
Rows = Callable[[int], np.ndarray]


class Distances(NamedTuple):
    """Of the source and the detector from the axis, and a cell's width, in one unit."""

    source: float
    detector: float
    cell: float


class RawScan(NamedTuple):
    #: (views, slices, cells).
    shape: tuple[int, ...]
    #: Under "data", and "flat" and "dark" if the file has them.
    rows: dict[str, Rows]
    #: In radians.
    angles: Tensor | None = None
    #: What the file says of its data: "counts", "transmission" or nothing.
    quantity: str = ""
    distances: Distances | None = None


def text_of(value: Any) -> str:
    """An attribute, which HDF5 may hold as bytes or as a list."""
    parts = np.ravel(value).tolist()
    return ":".join(x.decode() if isinstance(x, bytes) else str(x) for x in parts).strip().lower()


def in_radians(path: Path | str, angles: Any, views: int, unit: str) -> Tensor:
    """Without a unit, the span tells: no scan covers only a few degrees."""
    if np.size(angles) != views:
        raise FileError(path, f"has {views} views but {np.size(angles)} angles")
    if unit and not unit.startswith(("rad", "deg", "°")):
        raise FileError(path, f"has angles with the units {unit!r}; expected degrees or radians")
    values = torch.from_numpy(np.array(angles, np.float64).ravel())
    check_finite(values, f"the angles in {path}")
    radians = unit.startswith("rad") if unit else values.max() - values.min() <= 1.05 * math.tau
    values = values if radians else values.deg2rad()
    # A stage may have turned many times before.
    return values % math.tau if values.abs().max() > 2 * math.tau else values

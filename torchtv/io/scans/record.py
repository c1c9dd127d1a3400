"""What every reader of a tomographic scan returns, and the rows of an HDF5 stack of projections."""

import contextlib
import itertools
import math
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv.common.checks import check_finite
from torchtv.common.files import FileError, mark_as_input
from torchtv.common.memory import check_entries, check_pixels

_DIRECT_READS = 4  # a command looks at three typical slices, and may be asked for just one more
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
    #: For a slice, each view's beam over that of the mean flat field, if the file shows it.
    beam: Rows | None = None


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


class DatasetRows:
    """`order` lists the dataset's axes of frames, rows and cells.

    One row of a compressed chunk costs as much as all its rows. So once many are asked for, the
    chunks are unpacked into a temporary file, once.
    """

    def __init__(
        self, dataset: Any, files: contextlib.ExitStack, order: tuple[int, ...] = (0, 1, 2)
    ) -> None:
        self.dataset, self.files, self.order = dataset, files, order
        self.shape = tuple(dataset.shape[axis] for axis in order)
        check_pixels(self.shape[::2], "its header")
        _mark_sources(dataset)
        self.chunk = [dataset.chunks[axis] for axis in order] if dataset.chunks else [1, 1, 1]
        self.reads = 0
        self.band: range = range(0)
        self.unpacked: IO[bytes] | None = None

    def __call__(self, row: int) -> np.ndarray:
        self.reads += 1
        if row not in self.band and self.chunk[1] > 1 and self.reads > _DIRECT_READS:
            self._unpack(row)
        if row not in self.band or self.unpacked is None:
            return self._block(slice(None), slice(row, row + 1))[:, 0]
        values = np.empty(self.shape[::2], self.dataset.dtype)
        for frame, line in enumerate(values):
            self.unpacked.seek((frame * len(self.band) + row - self.band.start) * line.nbytes)
            line[:] = np.frombuffer(self.unpacked.read(line.nbytes), line.dtype)
        return values

    def _block(self, frames: slice, rows: slice) -> np.ndarray:
        wanted = (frames, rows, slice(None))
        index = tuple(wanted[self.order.index(axis)] for axis in range(3))
        return self.dataset[index].transpose(self.order)

    def _unpack(self, row: int) -> None:
        (frames, rows, cells), (at_once, height, _) = self.shape, self.chunk
        band = range(rows)[row - row % height :][:height]
        itemsize, piece = self.dataset.dtype.itemsize, (at_once, len(band), cells)
        if (
            2 * frames * len(band) * cells * itemsize
            > shutil.disk_usage(tempfile.gettempdir()).free
        ):
            return
        check_entries(piece, math.prod(piece), itemsize)
        self.unpacked = self.unpacked or self.files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.unpacked.seek(0)
        self.band = range(0)
        for first in range(0, frames, at_once):
            block = self._block(slice(first, first + at_once), slice(band.start, band.stop))
            self.unpacked.write(block.tobytes())
        self.band = band


def _mark_sources(dataset: Any) -> None:
    """HDF5 fills in for a virtual dataset's missing files without a word."""
    own = Path(dataset.file.filename)
    virtual = dataset.virtual_sources() if dataset.is_virtual else ()
    names = itertools.chain((x.file_name for x in virtual), (x[0] for x in dataset.external or ()))
    for path in [own, *(own.parent / name for name in names if name != ".")]:
        if not path.exists():
            raise FileError(own, f"keeps its {dataset.name} in {path}, which is missing")
        mark_as_input(path)

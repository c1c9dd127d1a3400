"""Scans that are kept as pictures of the detector: a folder of them, or the pages of a TIFF."""

import contextlib
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path

import imagecodecs
import numpy as np

from torchtv.common.files import FileError, numbered_series, numbers_in, reading, series_of
from torchtv.common.memory import check_pixels
from torchtv.io.scans.record import RawScan
from torchtv.io.tiff import whole_tiff

_SUFFIXES = (".tif", ".tiff", ".png")
_FEWEST_VIEWS = 4  # that share a number, for it to name a series
_IRREGULAR = 0.1  # of a step between two views' numbers


def open_folder(folder: Path, others: Collection[Path] = ()) -> RawScan:
    """As a TIFF's pages, in natural order. `others` are flat and dark fields among them."""
    paths = numbered_series(folder, _SUFFIXES, others)
    first = _picture(paths[0])

    def page(index: int) -> np.ndarray:
        found = _picture(paths[index])
        if (found.shape, found.dtype) != (first.shape, first.dtype):
            raise FileError(paths[index], f"differs in size or type from {paths[0].name}")
        return found

    return RawScan((len(first), len(paths), first.shape[1]), {"data": page})


def places_in(folder: Path, others: Collection[Path]) -> np.ndarray | None:
    """Where the views lie among evenly spaced ones, if their numbers have gaps."""
    paths = numbered_series(folder, _SUFFIXES, others)
    fields = np.array([numbers_in(x) for x in paths], dtype=float).reshape(len(paths), -1).T
    counts = [len(np.unique(x)) for x in fields]
    varying = [count for count in counts if count > 1]
    if varying and (len(paths) not in varying or varying[0] <= len(paths) // _FEWEST_VIEWS):
        raise FileError(
            folder,
            f"holds several series, from {paths[0].name} to {paths[-1].name}; give each a folder "
            "of its own, or pass --angles if they are one scan",
        )
    if not varying:
        return None
    numbers = fields[field := counts.index(len(paths))]
    fields_between = [
        numbers_in(x)[field]
        for x in others
        if x.resolve().parent == folder.resolve() and series_of(x) == series_of(paths[0])
    ]
    step = np.median(np.diff(numbers))
    steps = np.diff(numbers - step * np.searchsorted(sorted(fields_between), numbers)) / step
    if steps.min() < 0.5 or not np.allclose(steps, steps.round(), rtol=0, atol=_IRREGULAR):
        return None  # times, or rounded angles
    return np.append(0, steps.round().cumsum()).astype(int) if steps.max() > 1.5 else None


def _picture(path: Path) -> np.ndarray:
    with reading(path, "a projection"):
        if path.suffix.lower() == ".png":
            counts = imagecodecs.png_decode(path.read_bytes())
        else:
            with whole_tiff(path) as tiff:
                check_pixels(tiff.series[0].shape, "its header")
                counts = tiff.asarray()
    if counts.ndim != 2:
        raise FileError(path, f"has shape {counts.shape}; a projection is one grey picture")
    return counts


def as_projections(pages: RawScan, path: Path, files: contextlib.ExitStack) -> RawScan:
    """A slice needs a row of every picture. So they are read once, into a temporary file."""
    (rows, views, cells), page = pages.shape, pages.rows["data"]
    first = page(0)
    if views * first.nbytes > shutil.disk_usage(tempfile.gettempdir()).free:
        raise FileError(path, "does not fit in the temporary folder; set TMPDIR to a larger one")
    file = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    stack = np.memmap(file, first.dtype, "w+", shape=(views, rows, cells))
    for view in range(views):
        stack[view] = page(view)
    return RawScan(stack.shape, {"data": lambda row: np.array(stack[:, row])})

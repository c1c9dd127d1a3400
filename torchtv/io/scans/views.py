"""Scans that are kept as pictures of the detector: a folder of them, or the pages of a TIFF."""

import contextlib
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path

import imagecodecs
import numpy as np

from torchtv.common.files import FileError, numbered_series, reading
from torchtv.common.memory import check_pixels
from torchtv.io.scans.record import RawScan
from torchtv.io.tiff import whole_tiff


def open_folder(folder: Path, others: Collection[Path] = ()) -> RawScan:
    """As a TIFF's pages, in natural order. `others` are flat and dark fields among them."""
    paths = numbered_series(folder, (".tif", ".tiff", ".png"), others)
    first = _picture(paths[0])

    def page(index: int) -> np.ndarray:
        found = _picture(paths[index])
        if (found.shape, found.dtype) != (first.shape, first.dtype):
            raise FileError(paths[index], f"differs in size or type from {paths[0].name}")
        return found

    return RawScan((len(first), len(paths), first.shape[1]), {"data": page})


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

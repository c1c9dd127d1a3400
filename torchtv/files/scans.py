"""Tomographic scans, read a slice at a time: Data Exchange HDF5, and TIFF sinograms."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv._checks import check_finite
from torchtv._memory import check_pixels
from torchtv.files.access import FileError, reading
from torchtv.instruments.tomography import line_integrals


class Scan(NamedTuple):
    slices: int
    #: In radians, if the file has them.
    angles: Tensor | None
    #: A slice's line integrals, (angles, detectors).
    sinogram: Callable[[int], Tensor]


@contextlib.contextmanager
def open_scan(path: Path, flat: Path | None, dark: Path | None) -> Iterator[Scan]:
    """`flat` and `dark` are TIFFs like the scan. Without a flat field, it holds line integrals."""
    with contextlib.ExitStack() as files:
        with reading(path, "a Data Exchange HDF5 file or a TIFF of sinograms"):
            is_tiff = path.suffix.lower() in (".tif", ".tiff")
            count, angles, rows = (_tiff if is_tiff else _data_exchange)(path, files)
        for name, extra in (("flat", flat), ("dark", dark)):
            if extra is not None:
                with reading(extra, f"a TIFF with the {name} field"):
                    pages, _, own = _tiff(extra, files)
                if pages not in (1, count):
                    raise FileError(
                        extra, f"must have 1 or {count} pages, like the scan; has {pages}"
                    )
                rows[name] = own["data"]
        if "dark" in rows and "flat" not in rows:
            raise FileError(path, "has a dark field but no flat field; pass --flat")

        def sinogram(index: int) -> Tensor:
            with reading(path, "a scan"):
                raw = {name: np.atleast_2d(read(index)) for name, read in rows.items()}
                if "flat" not in raw and raw["data"].dtype.kind != "f":
                    raise FileError(path, "holds counts but no flat field; pass --flat")
                parts = {k: torch.from_numpy(x.astype(np.float32)) for k, x in raw.items()}
                data = parts.pop("data")
                if any(x.shape[-1] != data.shape[-1] for x in parts.values()):
                    raise FileError(path, "and its flat or dark field differ in width")
                data = (
                    line_integrals(data, **{k: x.mean(0) for k, x in parts.items()})
                    if parts
                    else data
                )
            check_finite(data, f"slice {index} of {path}")
            return data

        yield Scan(count, angles, sinogram)


Rows = dict[str, Callable[[int], Any]]


def _tiff(path: Path, files: contextlib.ExitStack) -> tuple[int, Tensor | None, Rows]:
    import tifffile

    pages = files.enter_context(tifffile.TiffFile(path)).pages
    check_pixels(pages.first.shape, "its header")
    if pages.first.ndim != 2:
        raise FileError(path, "must hold grey pages of angles x detectors")
    return len(pages), None, {"data": lambda k: pages[k % len(pages)].asarray()}


def _data_exchange(path: Path, files: contextlib.ExitStack) -> tuple[int, Tensor | None, Rows]:
    import h5py

    file = files.enter_context(h5py.File(path, "r"))
    if "exchange/data" not in file or file["exchange/data"].ndim != 3:
        raise FileError(path, "has no exchange/data of angles x rows x detectors")
    names = {"data": "exchange/data", "flat": "exchange/data_white", "dark": "exchange/data_dark"}
    views, count, cells = file["exchange/data"].shape
    check_pixels((views, cells), "its header")
    rows: Rows = {
        key: lambda k, dataset=file[name]: dataset[..., k, :]  # type: ignore[misc]
        for key, name in names.items()
        if name in file and file[name].size
    }
    if "exchange/theta" not in file:
        return count, None, rows
    theta = file["exchange/theta"]
    unit = theta.attrs.get("units", "")
    unit = unit.decode() if isinstance(unit, bytes) else str(unit)
    angles = torch.from_numpy(np.asarray(theta, np.float64).ravel())
    if len(angles) != views:
        raise FileError(path, f"has {views} views but {len(angles)} angles")
    # The layout says degrees, but no scan covers only a few of them.
    radians = unit.startswith("rad") or (not unit and angles.abs().max() <= 2 * math.pi + 1e-3)
    return count, angles if radians else angles.deg2rad(), rows

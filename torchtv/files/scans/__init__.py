"""Tomographic scans, read a slice at a time: Data Exchange, NeXus, TIFF and plain arrays."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv.common.checks import check_finite
from torchtv.common.memory import check_pixels
from torchtv.files.access import FileError, reading
from torchtv.files.arrays import split_source
from torchtv.files.scans.exchange import open_exchange
from torchtv.files.scans.nexus import open_nexus
from torchtv.files.scans.plain import open_array, open_tiff, read_angles
from torchtv.files.scans.record import Distances, RawScan, Rows, in_radians
from torchtv.instruments.tomography import line_integrals

_TIFF, _ARRAYS = (".tif", ".tiff"), (".mat", ".npy", ".npz")


class Scan(NamedTuple):
    slices: int
    #: In radians, if the file has them.
    angles: Tensor | None
    #: A slice's line integrals, (angles, detectors).
    sinogram: Callable[[int], Tensor]
    distances: Distances | None


@contextlib.contextmanager
def open_scan(
    source: Path | str, flat: Path | None, dark: Path | None, angles: str | None = None
) -> Iterator[Scan]:
    """`flat` and `dark` are TIFFs. Without a flat field, the scan holds line integrals."""
    path = split_source(source)[0]
    with contextlib.ExitStack() as files:
        scan = _raw(str(source), files, angles)
        rows = dict(scan.rows)
        for name, extra in (("flat", flat), ("dark", dark)):
            if extra is not None:
                with reading(extra, f"a TIFF with the {name} field"):
                    rows[name] = _field(extra, name, open_tiff(extra, files), scan, path)
        if "dark" in rows and "flat" not in rows:
            raise FileError(path, "has a dark field but no flat field; pass --flat")

        def sinogram(index: int) -> Tensor:
            with reading(path, "a scan"):
                raw = {name: read(index) for name, read in rows.items()}
                if raw["data"].dtype.kind not in "fiu":
                    raise FileError(path, f"holds {raw['data'].dtype}; expected real numbers")
                if "flat" not in raw and (
                    raw["data"].dtype.kind != "f" or scan.quantity == "counts"
                ):
                    raise FileError(path, "holds counts but no flat field; pass --flat")
                parts = {k: torch.from_numpy(x.astype(np.float32, "C")) for k, x in raw.items()}
                data = parts.pop("data")
                if scan.quantity == "transmission":
                    parts.setdefault("flat", torch.ones_like(data))
                if parts:
                    data = line_integrals(data, **{k: x.mean(0) for k, x in parts.items()})
            check_finite(data, f"slice {index} of {path}")
            return data

        yield Scan(scan.shape[1], scan.angles, sinogram, scan.distances)


def _raw(source: str, files: contextlib.ExitStack, angles: str | None) -> RawScan:
    import h5py

    path, listed = split_source(source)[0], read_angles(angles) if angles else None
    with reading(path, "a Data Exchange HDF5 file, a NeXus file, a TIFF or an array of sinograms"):
        if path.suffix.lower() in _ARRAYS:
            scan = open_array(source, listed)
        elif path.suffix.lower() in _TIFF:
            scan = open_tiff(path, files)
        elif "exchange" in (file := files.enter_context(h5py.File(path, "r"))):
            scan = open_exchange(path, file["exchange"], files)
        else:
            scan = open_nexus(path, file, files)
        check_pixels(scan.shape[2:] * 2, "its detector")
    if listed is None:
        return scan
    return scan._replace(angles=in_radians(str(angles), listed[0], scan.shape[0], listed[1]))


def _field(path: Path, name: str, field: RawScan, scan: RawScan, scan_path: Path) -> Rows:
    """Its pages are pictures of the detector, or else each holds a slice's frames."""
    (height, pages, width), (_, count, cells), page = field.shape, scan.shape, field.rows["data"]
    if width != cells:
        raise FileError(scan_path, "and its flat or dark field differ in width")
    holds_sinograms = scan_path.suffix.lower() in _TIFF + _ARRAYS
    if height == count and not (holds_sinograms and pages == count):
        picture = sum(page(k) / np.float32(pages) for k in range(pages))
        return lambda row: np.asarray(picture)[row : row + 1]
    if pages == count or (pages == 1 and (holds_sinograms or height == 1)):
        return lambda row: page(row % pages)
    raise FileError(
        path,
        f"a {name} field must have 1 or {count} pages, like the scan, or pictures of {count} rows; "
        f"it has {pages} of {height} rows",
    )

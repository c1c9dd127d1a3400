"""Tomographic scans, read a slice at a time: Data Exchange, NeXus, pictures and plain arrays."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv.common.checks import check_finite
from torchtv.common.files import FileError, reading
from torchtv.common.memory import check_pixels
from torchtv.instruments.beam import is_bright_on_black, open_beam
from torchtv.instruments.tomography import edges, line_integrals
from torchtv.io.arrays import split_source
from torchtv.io.scans.exchange import open_exchange
from torchtv.io.scans.nexus import open_nexus
from torchtv.io.scans.plain import open_array, open_tiff, read_angles
from torchtv.io.scans.record import Distances, RawScan, Rows, in_radians
from torchtv.io.scans.views import as_projections, open_folder, places_in

_TIFF, _ARRAYS = (".tif", ".tiff"), (".mat", ".npy", ".npz")
_HDF5 = (".h5", ".hdf", ".hdf5", ".nx", ".nxs")


class Scan(NamedTuple):
    slices: int
    #: In radians, if the file has them.
    angles: Tensor | None
    #: A slice's line integrals, (angles, detectors).
    sinogram: Callable[[int], Tensor]
    distances: Distances | None
    #: Each view's place among evenly spaced ones, if some are missing.
    places: np.ndarray | None = None


@contextlib.contextmanager
def open_scan(
    source: Path | str,
    flat: Path | None,
    dark: Path | None,
    angles: str | None = None,
    pages: str | None = None,
) -> Iterator[Scan]:
    """`flat` and `dark` are TIFFs or folders. Floats without them are line integrals."""
    path, listed = split_source(source)[0], read_angles(angles) if angles else None
    given = {name: x for name, x in (("flat", flat), ("dark", dark)) if x is not None}
    is_tiff = path.suffix.lower() in _TIFF and not path.is_dir()
    if pages and not is_tiff:
        raise ValueError(f"--pages is for a TIFF; {path} says itself what it holds")
    with contextlib.ExitStack() as files:
        fields = {name: _pictures(x, f"the {name} field", files) for name, x in given.items()}
        scan = open_folder(path, given.values()) if path.is_dir() else _raw(source, files, listed)
        if is_tiff and pages is None and _holds_projections(scan, fields.get("flat"), listed):
            pages = "projections"
            warnings.warn(
                f"{path}: its flat field or angles show that each page is a projection; "
                "pass --pages projections to say so, or --pages sinograms",
                stacklevel=2,
            )
        if is_turned := pages == "projections" or path.is_dir():
            with _reading(path):
                scan = as_projections(scan, path, files)
        views, places = scan.shape[0], None
        if path.is_dir() and (listed is None or len(listed.for_views(views)) != views):
            places = places_in(path, given.values())
        if places is not None:
            missing = places[-1] + 1 - views
            warnings.warn(f"{path}: by their numbers, {missing} views are missing", stacklevel=2)
        if listed is not None:
            count = views if places is None else places[-1] + 1
            radians = in_radians(str(angles), listed.for_views(count), count, listed.unit)
            scan = scan._replace(angles=radians if places is None else radians[places])
        rows, in_sinograms = (
            dict(scan.rows),
            path.suffix.lower() in _TIFF + _ARRAYS and not is_turned,
        )
        for name, extra in given.items():
            with _reading(extra):
                rows[name] = _field(extra, name, fields[name], scan, path, in_sinograms)

        @functools.cache
        def warn(words: str) -> None:
            warnings.warn(f"{path} {words}; pass --flat if you have one", stacklevel=2)

        @functools.cache
        def middle_glows() -> bool:
            return is_bright_on_black(torch.from_numpy(rows["data"](scan.shape[1] // 2) * 1.0))

        def from_counts(data: Tensor, flat: Tensor | None = None, dark: Any = 0.0) -> Tensor:
            if flat is None and (is_bright_on_black(data - dark) or middle_glows()):
                warn("is bright on black, so it is taken for line integrals, with no flat field")
                return data - dark - torch.stack(edges(data - dark)).mean()
            if flat is None and (flat := open_beam(data)) is None:
                raise FileError(
                    path, "holds counts but no flat field, and shows no air; pass --flat"
                )
            if "flat" not in rows and scan.quantity != "transmission":
                warn(
                    "holds counts but no flat field, so the air beside the object stands in for it"
                )
            return line_integrals(data, flat, dark)

        def sinogram(index: int) -> Tensor:
            with _reading(path):
                raw = {name: read(index) for name, read in rows.items()}
                if raw["data"].dtype.kind not in "fiu":
                    raise FileError(path, f"holds {raw['data'].dtype}; expected real numbers")
                parts = {k: torch.from_numpy(x.astype(np.float32, "C")) for k, x in raw.items()}
                data = parts.pop("data")
                if scan.quantity == "transmission":
                    parts.setdefault("flat", torch.ones_like(data))
                if parts or raw["data"].dtype.kind != "f" or scan.quantity == "counts":
                    data = from_counts(data, **{name: x.mean(0) for name, x in parts.items()})
                if scan.beam is not None and "flat" not in given:
                    data = data + torch.from_numpy(np.log(scan.beam(index))).float()[:, None]
            check_finite(data, f"slice {index} of {path}")
            return data

        yield Scan(scan.shape[1], scan.angles, sinogram, scan.distances, places)


def _reading(path: Path) -> contextlib.AbstractContextManager[Any]:
    """A folder's files are each named by their own errors."""
    return contextlib.nullcontext() if path.is_dir() else reading(path, "a scan")


def _pictures(path: Path, kind: str, files: contextlib.ExitStack) -> RawScan:
    if path.is_dir():
        return open_folder(path)
    with reading(path, f"a TIFF with {kind}"):
        return open_tiff(path, files)


def _holds_projections(scan: RawScan, flat: RawScan | None, angles: Any) -> bool:
    """Whether only the pages can be the views."""
    height, count, _ = scan.shape
    if count == 1 or count == height:
        return False
    if angles is not None:
        return len(angles.for_views(count)) == count
    return flat is not None and flat.shape[0] == height and flat.shape[1] != count


def _raw(source: Path | str, files: contextlib.ExitStack, listed: Any) -> RawScan:
    import h5py

    path = split_source(source)[0]
    with reading(path, "a Data Exchange HDF5 file, a NeXus file, a TIFF or an array of sinograms"):
        if path.suffix.lower() in _ARRAYS:
            scan = open_array(str(source), listed)
        elif path.suffix.lower() in _TIFF:
            scan = open_tiff(path, files)
        elif path.suffix.lower() not in _HDF5 and not h5py.is_hdf5(path):
            raise FileError(
                path,
                "has an unknown format; expected Data Exchange, NeXus, a folder of views, "
                f"or {', '.join(_TIFF + _ARRAYS)}",
            )
        elif "exchange" in (file := files.enter_context(h5py.File(path, "r"))):
            scan = open_exchange(path, file["exchange"], files)
        else:
            scan = open_nexus(path, file, files)
        check_pixels(scan.shape[2:] * 2, "its detector")
    return scan


def _field(
    path: Path, name: str, field: RawScan, scan: RawScan, scan_path: Path, holds_sinograms: bool
) -> Rows:
    """Its pages are pictures of the detector, or else each holds a slice's frames."""
    (height, pages, width), (_, count, cells), page = field.shape, scan.shape, field.rows["data"]
    if width != cells:
        raise FileError(scan_path, "and its flat or dark field differ in width")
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

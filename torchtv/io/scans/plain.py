"""Sinograms in TIFF, MATLAB and NumPy files."""

import contextlib
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtv.common.files import FileError
from torchtv.common.memory import check_pixels
from torchtv.io.arrays import read_dense, split_source, starts_with_header, text_title
from torchtv.io.containers import OPENERS, Variables
from torchtv.io.scans.record import Distances, RawScan, in_radians
from torchtv.io.tiff import whole_tiff

_UNIT = re.compile(r"(?i)(?<![a-z])(?:m?rad(?:ians?)?|deg(?:rees?)?|gon|turns?)(?![a-z])|°")
_FEWEST = 3  # views or cells; a shorter axis holds slices, or belongs to another variable


def open_tiff(path: Path, files: contextlib.ExitStack) -> RawScan:
    pages = files.enter_context(whole_tiff(path)).pages
    check_pixels(pages.first.shape, "its header")
    if pages.first.ndim != 2:
        raise FileError(path, "must hold grey pages of angles x detectors")
    views, cells = pages.first.shape
    return RawScan((views, len(pages), cells), {"data": lambda k: pages[k].asarray()})


class Angles(NamedTuple):
    values: np.ndarray
    #: As their name or their header gives it.
    unit: str
    #: Whether the first may be a header.
    has_spare: bool = False

    def for_views(self, views: int) -> np.ndarray:
        return self.values[self.has_spare and len(self.values) == views + 1 :]


def read_angles(source: str) -> Angles:
    values = read_dense(source, _is_vector, "a list of angles").numpy().ravel()
    units = {x.lower()[:3].replace("°", "deg") for x in _UNIT.findall(text_title(source))}
    if not (unit := _unit(split_source(source)[1] or "")) and len(units) > 1:
        raise FileError(source, f"names several units in its header, {sorted(units)}; keep one")
    is_header = starts_with_header(source)
    has_spare = is_header or (is_header is None and values[1] == 0)
    return Angles(values, unit or next(iter(units), ""), bool(has_spare))


def open_array(source: str, angles: Angles | None) -> RawScan:
    """The axis that is as long as the list of angles holds the views."""
    path = split_source(source)[0]
    with OPENERS[path.suffix.lower()](path) as variables:
        names = [
            x
            for x in variables
            if re.search("(?i)angle|theta", x) and _is_vector(variables[x].shape)
        ]
        if angles is None and len(names) > 1:
            raise FileError(
                path, f"has several lists of angles; pass --angles {path.name}:{names[0]}"
            )
        if angles is None and names:
            angles = Angles(np.ravel(variables[names[0]].load()), _unit(names[0]))
        distances = _distances(variables)
    data = _loaded(source, path)
    stack = data[None] if data.ndim == 2 else data  # slices, views, cells
    if angles is not None:
        axes = [axis for axis in (1, 0, 2) if len(angles.for_views(n := stack.shape[axis])) == n]
        if not axes:
            raise FileError(
                path, f"has a sinogram of shape {data.shape} but {len(angles.values)} angles"
            )
        if len(axes) > 1:
            warnings.warn(
                f"{path}: several axes of {data.shape} match its angles; the last is taken to hold "
                "the cells and the one before it the views",
                stacklevel=2,
            )
        stack = stack.swapaxes(1, axes[0])
    count, views, cells = stack.shape
    radians = angles and in_radians(path, angles.for_views(views), views, angles.unit)
    return RawScan((views, count, cells), {"data": lambda k: stack[k]}, radians, "", distances)


def _loaded(source: str, path: Path) -> Any:
    def fits(shape: tuple[int, ...]) -> bool:
        return len(shape) in (2, 3) and sorted(shape)[-2] >= _FEWEST

    if path.suffix.lower() == ".npy" and fits((mapped := np.load(path, "r")).shape):
        return mapped
    return read_dense(source, fits, "a sinogram or a stack of them").numpy()


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in shape) == 1


def _unit(name: str) -> str:
    if found := _UNIT.search(name):
        return found[0].lower()
    return next(
        (unit for unit in ("rad", "deg") if re.search(f"(?i){unit}(ians|rees)?$", name)), ""
    )


def _distances(variables: Variables) -> Distances | None:
    """As the Helsinki tomography data sets name them."""
    by_field = {name.replace("/", ".").rpartition(".")[2]: x for name, x in variables.items()}
    cell = "pixelSizePost" if "pixelSizePost" in by_field else "pixelSize"
    fields = ("distanceSourceOrigin", "distanceSourceDetector", cell)
    if not all(field in by_field for field in fields):
        return None
    source, whole, width = (float(np.ravel(by_field[field].load())[0]) for field in fields)
    return Distances(source, whole - source, width)

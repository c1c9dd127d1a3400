"""Opening a TIFF file, which tifffile would read as far as it goes; and its axes."""

import contextlib
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import tifffile

from torchtv.common.files import FileError

_MICROMETRES = {
    "m": 1e6,
    "cm": 1e4,
    "mm": 1e3,
    "µm": 1.0,
    "um": 1.0,
    "micron": 1.0,
    "microns": 1.0,
    "\\u00B5m": 1.0,
    "inch": 25400.0,
    "nm": 1e-3,
    "Å": 1e-4,
    "pm": 1e-6,
}


@contextlib.contextmanager
def whole_tiff(path: Path) -> Iterator[tifffile.TiffFile]:
    with tifffile.TiffFile(path) as tiff:
        if _is_cut_short(tiff):
            raise FileError(path, "was cut short, and pages are missing; copy or export it again")
        yield tiff


def _is_cut_short(tiff: tifffile.TiffFile) -> bool:
    file, form, end = tiff.filehandle, tiff.tiff, tiff.pages.next_page_offset
    if not tiff.pages or end is None:
        return True
    file.seek(end)
    link = file.read(form.offsetsize)  # from the last readable page to the next; 0 if there is none
    if len(link) < form.offsetsize or struct.unpack(form.offsetformat, link)[0]:
        return True
    first, last = tiff.pages.first, tiff.pages[-1]
    ends = [start + size for start, size in zip(last.dataoffsets, last.databytecounts)]
    if len(tiff.pages) == 1 and first.is_contiguous:  # further planes may follow without a page
        planes = (tiff.imagej_metadata or {}).get("images", 1)
        if first.shaped_description and '"truncated": true' in first.shaped_description:
            planes = math.prod((tiff.shaped_metadata or ())[0]["shape"]) // first.size
        ends.append(first.dataoffsets[0] + planes * sum(first.databytecounts))
    return max(ends, default=0) > file.size


class Stack(NamedTuple):
    """What ImageJ or OME says of a TIFF's pages."""

    #: Such as "ZC", with their sizes.
    axes: str
    shape: tuple[int, ...]
    #: A voxel's depth, height and width, in one unit, if the file gives them. The depth may be 0.
    spacing: tuple[float, ...] | None
    unit: str | None
    is_ome: bool

    @property
    def depth_axis(self) -> int | None:
        """Z, or else the only axis, unless that holds channels."""
        if "Z" in self.axes:
            return self.axes.index("Z")
        return 0 if self.axes not in "C" and len(self.axes) == 1 else None

    def options(self, array: Any, colour: bool) -> dict[str, Any]:
        """Those of `tifffile.imwrite` that say the same."""
        axes = self.axes + "YX" + "S" * (array.ndim > len(self.axes) + 2)
        metadata: dict[str, Any] = {"axes": axes}
        if self.is_ome or colour or array.dtype != "float32" or "S" in axes:
            scale = _MICROMETRES.get(self.unit or "")
            for axis, size in zip("ZYX", self.spacing or ()):
                unit = "µm" if scale else "pixel"
                sized = {
                    f"PhysicalSize{axis}": size * (scale or 1),
                    f"PhysicalSize{axis}Unit": unit,
                }
                metadata |= sized if size else {}
            return {"ome": True, "metadata": metadata}
        if self.spacing is None:
            return {"imagej": True, "metadata": metadata}
        metadata |= {"spacing": self.spacing[0]} if self.spacing[0] else {}
        metadata |= {"unit": self.unit} if self.unit else {}
        resolution = 1 / self.spacing[2], 1 / self.spacing[1]
        return {"imagej": True, "metadata": metadata, "resolution": resolution}


def declared_stack(tiff: tifffile.TiffFile) -> Stack | None:
    series: Any = tiff.series[0]
    lead = [(axis, n) for axis, n in zip(series.axes, series.shape) if axis not in "YXS"]
    if not (tiff.is_ome or tiff.is_imagej) or any(x not in "TZC" for x, _ in lead):
        return None
    if len(tiff.series) > 1 and tiff.is_ome:
        raise FileError(tiff.filehandle.path, "holds several images; save them apart")
    unit: str | None
    if tiff.is_ome:
        pixels: Any = ElementTree.fromstring(tiff.ome_metadata or "").find(".//{*}Pixels")
        unit, sizes = (
            None if pixels.get("PhysicalSizeXUnit") == "pixel" else "µm",
            [
                float(pixels.get(f"PhysicalSize{axis}", 0))
                * (_MICROMETRES | {"pixel": 1}).get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 0)
                for axis in "ZYX"
            ],
        )
    else:
        imagej, (across, down) = tiff.imagej_metadata or {}, tiff.pages.first.resolution
        unit = imagej.get("unit")
        depth = imagej.get("spacing", 1 if unit else 0)  # ImageJ leaves out a spacing of 1
        sizes = [depth, down and 1 / down, across and 1 / across]
        for axis, own in enumerate(imagej.get(f"{x}unit") for x in "zy"):
            if own in _MICROMETRES and unit in _MICROMETRES:
                sizes[axis] *= _MICROMETRES[own] / _MICROMETRES[unit]
    axes, shape = "".join(x for x, _ in lead), tuple(n for _, n in lead)
    is_known = min(sizes[1:]) > 0 and (unit or sizes[0])
    return Stack(axes, shape, tuple(sizes) if is_known else None, unit, tiff.is_ome)

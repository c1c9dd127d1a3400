"""Opening a TIFF file, which tifffile would read as far as it goes."""

import contextlib
import math
import struct
from collections.abc import Iterator
from pathlib import Path

import tifffile

from torchtv.files.access import FileError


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

"""What the commands read as a picture, with its depth, alpha and voxels; and pictures in a row."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import tifffile
from torch import Tensor

from torchtv.files.access import FileError, PathLike, reading, writing
from torchtv.files.arrays import read_dense, split_source
from torchtv.files.containers import OPENERS
from torchtv.files.images import Picture, read_layers


class Source(NamedTuple):
    picture: Picture
    alpha: Tensor | None = None
    #: Whether it holds more than 8 bits.
    deep: bool = False
    #: Of a stack's voxels, from the pages to the columns, if the file gives them; empty if its
    #: pages mix channels, depths and times.
    spacing: tuple[float, ...] | None = None
    #: The axis that an array had its colours on.
    channel_axis: int = -1


def read_source(source: str, channel_axis: int | None, is_stack: bool) -> Source:
    """An array with a short axis may be colour or a stack, so it needs one of the two options."""
    path = split_source(source)[0]
    if path.suffix.lower() not in OPENERS:
        if channel_axis is not None:
            raise ValueError(f"--channel-axis is for arrays; {path} says where its colours are")
        picture, alpha = read_layers(path)
        with reading(path, "a picture"):
            return Source(picture, alpha, *_depth_and_spacing(path))
    x = read_dense(source, lambda s: 2 <= len(s) <= 4 and sorted(s)[-2] > 1, "a picture or a stack")
    if channel_axis is not None:
        if x.ndim == 2 or not -x.ndim <= channel_axis < x.ndim:
            raise FileError(
                path, f"has shape {tuple(x.shape)}, with no --channel-axis {channel_axis}"
            )
        return Source(Picture(x.movedim(channel_axis, -3), True), None, True, None, channel_axis)
    if x.ndim == 4 or (x.ndim == 3 and min(x.shape) <= 4 and not is_stack):
        raise FileError(
            path,
            f"has shape {tuple(x.shape)}, which may hold colours or a stack; pass --channel-axis, "
            "or --volume or --no-volume for a stack",
        )
    return Source(Picture(x, False), deep=True)


def _depth_and_spacing(path: Path) -> tuple[bool, tuple[float, ...] | None]:
    with path.open("rb") as file:
        start = file.read(32)
    if start[:2] not in (b"II", b"MM"):
        return bool(imagecodecs.png_check(start)) and start[24] == 16, None
    with tifffile.TiffFile(path) as tiff:
        page: Any = tiff.pages.first
        imagej = tiff.imagej_metadata or {}
        counts = [imagej.get(name, 1) for name in ("channels", "slices", "frames")]
        if imagej.get("channels", 1) > 1 or sum(count > 1 for count in counts) > 1:
            return page.bitspersample > 8, ()
        across, down = page.resolution
        known = imagej.get("spacing", 0) > 0 and across > 0 and down > 0
        return page.bitspersample > 8, (imagej["spacing"], 1 / down, 1 / across) if known else None


def write_panels(path: PathLike, panels: Mapping[str, Tensor]) -> None:
    """Draw titled grey images in a row, all on the scale 0 to 1."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3 * len(panels), 3.3), layout="constrained")
    for position, (title, image) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), position)
        axes.imshow(image.numpy(force=True), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    with writing(path) as temporary:
        figure.savefig(temporary, format=str(path).rpartition(".")[2].lower(), dpi=100)

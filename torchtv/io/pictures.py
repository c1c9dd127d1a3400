"""What the commands read as a picture, with its depth, alpha and voxels."""

from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import tifffile
from torch import Tensor

from torchtv.common.files import FileError, reading
from torchtv.io.arrays import read_dense, split_source
from torchtv.io.containers import OPENERS
from torchtv.io.images import Picture, read_layers
from torchtv.io.tiff import Stack, declared_stack


class Source(NamedTuple):
    picture: Picture
    alpha: Tensor | None = None
    #: Whether it holds more than 8 bits.
    deep: bool = False
    stack: Stack | None = None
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
            return Source(picture, alpha, *_depth_and_stack(path))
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


def _depth_and_stack(path: Path) -> tuple[bool, Stack | None]:
    with path.open("rb") as file:
        start = file.read(32)
    if start[:2] not in (b"II", b"MM"):
        return bool(imagecodecs.png_check(start)) and start[24] == 16, None
    with tifffile.TiffFile(path) as tiff:
        page: Any = tiff.pages.first
        return page.bitspersample > 8, declared_stack(tiff)

"""BART's pair of files: `.hdr` lists the sizes, and `.cfl` holds complex64, first axis fastest."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torchtv.common.files import FileError, writing

_SLICES = 13  # the axis on which BART keeps them


def cfl_path(path: Path) -> Path | None:
    """The data file, if `path` names a pair: by either file, or as BART does, without a suffix."""
    if path.suffix.lower() in (".cfl", ".hdr"):
        return path
    return path.with_name(path.name + ".cfl") if not path.exists() and not path.suffix else None


def read_cfl(path: Path) -> np.ndarray:
    """Mapped, not loaded, with BART's 16 axes."""
    lines = path.with_suffix(".hdr").read_text("latin-1").splitlines()
    sizes = [int(size) for size in lines[lines.index("# Dimensions") + 1].split()]
    data = path.with_suffix(".cfl")
    if (found := data.stat().st_size) != 8 * math.prod(sizes):
        raise FileError(
            data,
            f"has {found} bytes, but its header needs {8 * math.prod(sizes)}; is it cut short?",
        )
    return np.memmap(data, "<c8", "r", shape=(*sizes, *[1] * (16 - len(sizes))), order="F")


def write_cfl(path: Path, images: Iterable[np.ndarray], axes: tuple[int, ...] = ()) -> None:
    """`axes` are the sizes from axis 2 on that the images fill; by default each is a slice."""
    with (
        writing(path.with_suffix(".hdr")) as header,
        writing(path) as data,
        data.open("wb") as file,
    ):
        for count, image in enumerate(images, start=1):
            file.write(image.astype("<c8").tobytes("F"))
            sizes = [*image.shape, *(axes or (*[1] * (_SLICES - 2), count))]
        header.write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")

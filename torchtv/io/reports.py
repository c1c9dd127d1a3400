"""Tables and rows of pictures, in which a user's text stays text."""

import csv
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from torchtv.common.files import PathLike, writing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(path: PathLike, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows such as `evaluate`'s as CSV. Text that would pass for a formula gets a leading '.

    >>> torchtv.io.write_table("scores.csv", [{"method": "tv", "psnr": 30.1}])
    """
    rows = list(rows)
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    with writing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(_cell, line) for line in lines)


def write_panels(path: PathLike, panels: Mapping[str, Tensor]) -> None:
    """Draw titled images in a row, all on the scale 0 to 1. A stack shows its middle."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3 * len(panels), 3.3), layout="constrained")
    for position, (title, image) in enumerate(panels.items(), start=1):
        image = image.abs() if image.is_complex() else image
        while image.ndim > 2 and image.shape[:-2] != (3,):
            image = image[len(image) // 2]
        image = image.movedim(0, -1).clamp(0, 1) if image.ndim == 3 else image
        axes = figure.add_subplot(1, len(panels), position)
        axes.imshow(image.numpy(force=True), cmap="gray", vmin=0, vmax=1)
        axes.set_title(_valid(title), parse_math=False)
        axes.set_axis_off()
    with writing(path) as temporary:
        figure.savefig(temporary, format=str(path).rpartition(".")[2].lower(), dpi=100)


def _valid(text: str) -> str:
    """A file's name need not be valid text."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return "'" * value.lstrip(" ").startswith(_FORMULA_STARTS) + _valid(value)

"""Which column of a table holds the measurements."""

import re

import numpy as np

_AXIS_NAME = re.compile(r"(?i)\W*(t|time\w*|zeit|index|idx|i|n|no|nr|id|frame|sample|pattern)\b")


def column_names(header: str, delimiter: str, count: int) -> list[str] | None:
    """The names in a header line, if it has one for each column."""
    header = header.lstrip("#%/ ")
    cells = (
        re.sub(r"\s*[(\[].*?[)\]]", "", header).split()
        if delimiter == " "
        else header.split(delimiter)
    )
    return [cell.strip(' "') for cell in cells] if len(cells) == count else None


def data_column(table: np.ndarray, names: list[str] | None) -> int | None:
    """The one column that is not plainly a time or an index."""
    others = [
        k for k, column in enumerate(table.T) if not _is_axis(column, names[k] if names else "")
    ]
    return others[0] if len(others) == 1 else None


def picked_column(choice: str, count: int, names: list[str] | None) -> int | None:
    """By its name, or its number from 1."""
    if names and choice in names:
        return names.index(choice)
    return int(choice) - 1 if choice.isdecimal() and 1 <= int(choice) <= count else None


def _is_axis(column: np.ndarray, name: str) -> bool:
    steps = np.diff(column.real)
    if len(steps) == 0 or not (steps > 0).all() or np.iscomplex(column).any():
        return False
    even = len(steps) >= 3 and np.ptp(steps) <= 1e-3 * steps.mean()
    return bool(even or _AXIS_NAME.match(name))

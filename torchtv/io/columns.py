"""Which column of a table holds the measurements."""

import csv
import re
from collections.abc import Callable

import numpy as np

_AXIS_NAME = re.compile(r"(?i)\W*(t|time\w*|zeit|index|idx|i|n|no|nr|id|frame|sample|pattern)\b")
FAILED = re.compile(r"(?i)#.*|n/?a|null|none|err\w*|over\w*|ovl\w*|-+|\?+")  # a missing reading


def numbered_remarks(
    lines: list[str], is_words: Callable[[str], bool]
) -> tuple[list[str], set[int]]:
    """Columns that hold words and no number become indices, so the others keep their places."""
    delimiter = next((x for x in ";|\t," if any(x in line for line in lines[-3:])), None)
    if delimiter is None or not any(map(is_words, lines[1:])):
        return lines, set()
    rows = [[x.strip() for x in next(csv.reader([line], delimiter=delimiter))] for line in lines]

    def has_number(row: list[str]) -> bool:
        return not all(map(is_words, row))

    start = len(rows) - next((k for k, x in enumerate(rows[::-1]) if not has_number(x)), len(rows))
    width = max(map(len, rows[start:]), default=0)
    body = [row + [""] * (width - len(row)) for row in rows[start:]]
    remarks = {
        k
        for k, cells in enumerate(zip(*body))
        if all(map(is_words, cells)) and any(x and not FAILED.fullmatch(x) for x in cells)
    }
    if not remarks or len(body) < 4:
        return lines, set()

    def rewritten(number: int, row: list[str]) -> str:
        cells = (str(number) if k in remarks else x for k, x in enumerate(row))
        return delimiter.join(f'"{x}"' if delimiter in x else x for x in cells)

    return lines[:start] + [rewritten(*x) for x in enumerate(body)], remarks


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

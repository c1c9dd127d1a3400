"""Tables of numbers in text files, as instruments and spreadsheets save them.

A file does not say which delimiter and decimal mark it uses. Every convention is tried, the
readings are compared with the shape that the caller needs, and only a unique one is accepted.
"""

import csv
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import webencodings

from torchtv.common.files import FileError
from torchtv.common.memory import check_bytes
from torchtv.io.columns import FAILED, column_names, data_column, numbered_remarks, picked_column

Fits = Callable[[tuple[int, ...]], bool]

#: For `decimal` or `column`, where the command has no such option to advise.
NO_OPTION = ""

_BYTES_PER_CHARACTER = 12  # the text in its forms, and two readings of "0,1,0" in float64
_PICK = "with --column NAME or --column NUMBER"
_NARROW_GROUP = re.compile(r"(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d))")  # never between columns
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.(?:float|u?int|complex)\d+\(([^()\n]*)\)")
_LINE_END = re.compile(r"\r*\n|\r")
_GARBLED = re.compile(
    r"[^\s\d]?[-+]?[\d.]+[^\s\d]{0,2}[\d.]+[^\s\d]?|[-+]?[\d.]+[^\s\d]"
)  # as 12.x4
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | dict.fromkeys("\ufeff\u200b\x1a\0")
)
_NUMBER_LETTERS = re.compile(
    r"(?i)(?<=[\d.,])[ed](?=[-+]?\d)|(?<=[\d.])[ij]\b|\b(nan|inf(inity)?)\b"
)
_WORD_OR_DATE = re.compile(r"[^\W\d_]|\d[-/:]\d+[-/:]\d|\d:\d\d|^[-=_*\s]+$|^\d\d?\.\d\d?\.\d{4}\b")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")  # not a spreadsheet's #DIV/0!
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '])\d{3}(\1\d{3})*(,\d*)?"),
}


class _Line(NamedTuple):
    number: int
    text: str


class _Unreadable(Exception):
    def __init__(self, line: _Line, problem: str) -> None:
        super().__init__(f"line {line.number} {problem}")
        self.number = line.number


def read_table(
    path: Path,
    fits: Fits,
    expected: str,
    decimal: str | None = NO_OPTION,
    column: str | None = NO_OPTION,
    gaps: bool = True,
) -> np.ndarray:
    """The file's numbers, as a vector if they form one row or column and a vector fits.

    Without `gaps`, a line that may stand for a lost number is refused: no count would show it.
    """
    text = _decoded(path)
    header, comment, body, remarks = _split(text)
    if not body:
        last = f" (line {header[-1].number} is {header[-1].text[:30]!r})" if header else ""
        raise FileError(path, f"holds no rows of numbers alone{last}; expected {expected}")
    tables, failures = {}, []
    for delimiter, mark in _conventions(body, decimal):
        try:
            tables[delimiter, mark] = _parse(body, delimiter, mark)
        except _Unreadable as failure:
            failures.append(failure)
    if not tables:
        raise FileError(path, str(max(failures, key=lambda failure: failure.number)))
    title, lost = header[-1].text if header else comment, _lost_numbers(text, header, body)
    if lost and (not gaps or (fits((len(body) + len(lost),)) and not fits((len(body),)))):
        raise FileError(path, str(_no_number(*lost[0])))
    _refuse_empty_column(path, tables, body, title)
    options = (filter(lambda x: fits(x.shape), _trimmings(table)) for table in tables.values())
    readings = [x for x in (next(option, None) for option in options) if x is not None]
    # "12,5" and "512 498" are one number or two. Columns whose length fits must be ruled out.
    wide = [
        (table, column_names(title, delimiter, table.shape[1]), delimiter)
        for (delimiter, _), table in tables.items()
        if table.shape[1] > 1 and fits(table.shape[:1]) and not _is_one_number(body, delimiter)
    ]
    if wide and (column or not (readings and decimal and len(body) < 3)):
        table, names, delimiter = next((x for x in wide if x[1]), wide[0])
        rivals = (other for other, their_names, _ in wide if their_names or not names)
        if not all(np.array_equal(table, other, equal_nan=True) for other in rivals):
            raise FileError(path, _ambiguity(body, decimal))
        count = table.shape[1]
        index = picked_column(column, count, names) if column else data_column(table, names)
        if index in remarks:
            raise FileError(path, f"its column {column} holds words; pick one with numbers")
        if index is not None:
            return table[:, index]
        if column or not readings or not _is_plain(readings, table, title, bool(header), path):
            problem = _which_column(path, count, names, column)
            if readings and delimiter == ",":
                problem = f"{_ambiguity(body, decimal)}. Read as a table, it {problem}"
            elif readings:
                problem += ", or remove its thousands separators"
            raise FileError(path, problem)
    if not readings:
        rows, width = next(iter(tables.values())).shape
        below = f" below line {header[-1].number}, {header[-1].text[:30]!r}" if header else ""
        raise FileError(path, f"holds {rows} rows of {width} numbers{below}; expected {expected}")
    if any(not np.array_equal(readings[0], other, equal_nan=True) for other in readings[1:]):
        raise FileError(path, _ambiguity(body, decimal))
    return readings[0]


def title_of(path: Path) -> str:
    """The line above the numbers, which may name their unit."""
    header, comment, *_ = _split(_decoded(path))
    return header[-1].text if header else comment


def has_pandas_header(path: Path) -> bool | None:
    """Whether the first row is the 0 that pandas writes above a nameless column; None if it may be.

    pandas writes every float with a point or an exponent.
    """
    header, _, body, _ = _split(_decoded(path))
    if header or len(body) < 2 or body[0].text != "0":
        return False
    return all(re.search("(?i)[.,e]", line.text) for line in body[1:]) or None


def _decoded(path: Path) -> str:
    """Legacy code pages agree with UTF-8 on digits and punctuation; only the titles differ."""
    check_bytes(_BYTES_PER_CHARACTER * path.stat().st_size, "reading it")
    return webencodings.decode(path.read_bytes(), "utf-8")[0]


def _lost_numbers(text: str, header: list[_Line], body: list[_Line]) -> list[tuple[_Line, str]]:
    """A header that looks like a failed reading, and stray empty lines among the rows."""
    lines, first = _LINE_END.split(text), body[0].number
    empty = [k for k in range(first, body[-1].number) if not lines[k - 1].strip(' \t,;|"')]
    lost = [(_Line(k, ""), "") for k in empty] if 2 * len(empty) < len(body) - 1 else []
    if header and header[-1].number == first - 1:
        *others, cell = re.split(r"\s*[,;|\t]\s*", header[-1].text)
        if (FAILED.fullmatch(cell) or _GARBLED.fullmatch(cell)) and not any(map(_is_words, others)):
            lost.insert(0, (header[-1], cell))
    return lost


def _no_number(line: _Line, cell: str) -> _Unreadable:
    found = repr(cell[:30]) if cell else "an empty cell"
    return _Unreadable(line, f"has {found} where a number should be; mend or remove it")


def _ambiguity(body: list[_Line], decimal: str | None) -> str:
    line = next((line for line in body if "," in line.text), body[0])
    advice = "pass --decimal , or --decimal ."
    return (
        f"is ambiguous: in line {line.number}, {line.text[:30]!r}, a comma may be the decimal "
        "mark or may separate columns or thousands; "
        + ("save it with decimal points and semicolons" if decimal == NO_OPTION else advice)
    )


def _which_column(path: Path, count: int, names: list[str] | None, column: str | None) -> str:
    listed = ", ".join(names or map(str, range(1, count + 1)))
    advice = f"as in {path.name}:{count}" if column == NO_OPTION else _PICK
    return f"has {count} columns ({listed}); pick one {advice}"


def _is_one_number(body: list[_Line], delimiter: str) -> bool:
    """Whether some row, such as 1,05 or -0,5, is not how two integers are written."""
    odd = re.compile(rf"-0,\d+|[-+]?\d+{re.escape(delimiter)}0\d+([.,]\d*)?")
    return delimiter in ", " and any(odd.fullmatch(line.text) for line in body)


def _is_plain(
    readings: list[np.ndarray], table: np.ndarray, title: str, is_header: bool, path: Path
) -> bool:
    """Whether the one-column reading stands: it is beside an index, or under a single name."""
    if any(np.array_equal(readings[0], column) for column in table.T):
        return True
    if not is_header or not re.fullmatch(r'"?\w+\s*([(\[].*[)\]])?"?', title):
        return False
    warnings.warn(
        f"{path}: each row is read as one number, since the header {title!r} is one name; "
        f"for a column, give it a name or pick it as in {path.name}:2",
        stacklevel=2,
    )
    return True


def _refuse_empty_column(
    path: Path, tables: dict[tuple[str, str], np.ndarray], body: list[_Line], title: str
) -> None:
    """Otherwise the index or the time beside it would be taken for the data."""
    for (delimiter, _), table in tables.items():
        count = table.shape[1]
        names = column_names(title, delimiter, count + 1) if delimiter in ",;|\t" else None
        named = names is not None and bool(names[-1])
        open_ended = all(line.text.rstrip('"').endswith(delimiter) for line in body)
        if open_ended and (named or (count == 1 and len(table) > 2 and _counts(table[:, 0]))):
            name = repr(names[-1]) if names and named else count + 1
            raise FileError(path, f"its column {name} is empty; export the data again")


def _split(text: str) -> tuple[list[_Line], str, list[_Line], set[int]]:
    """The titles and headers, the last comment among them, the rows, and the columns of remarks."""
    lines, comments = [], []
    text = _NUMPY_SCALAR.sub(r"\1", _NARROW_GROUP.sub("", text).translate(_PLAIN))
    for number, raw in enumerate(_LINE_END.split(text), start=1):
        if _COMMENT.match(raw):
            comments.append(_Line(number, raw))
        elif raw.strip(' \t,;|"'):
            lines.append(_Line(number, raw.split(" # ")[0].strip(" ")))
    texts, remarks = numbered_remarks([line.text for line in lines], _is_words)
    lines = [_Line(line.number, text) for line, text in zip(lines, texts)]
    start = next((i for i, line in enumerate(lines) if not _is_words(line.text)), len(lines))
    if start and _is_damaged_row(lines[start - 1].text, lines[min(start, len(lines) - 1)].text):
        start -= 1
    above = [line.text for line in comments if lines[start:] and line.number < lines[start].number]
    return lines[:start], "".join(above[-1:]), lines[start:], remarks


def _is_words(text: str) -> bool:
    has_number = re.search(r"(?i)\d|nan|inf", text)
    return not has_number or bool(_WORD_OR_DATE.search(_NUMBER_LETTERS.sub("", text)))


def _is_damaged_row(text: str, next_row: str) -> bool:
    """A row with one bad cell must be reported, not skipped as a header."""
    cells, below = (re.split(r"\s*[,;|\t]\s*", row) for row in (text, next_row))
    # Two cells that start with a word are a setting, such as "Gain,5".
    is_row = len(cells) == len(below) and (len(cells) > 2 or not _is_words(cells[0]))
    return is_row and sum(map(_is_words, cells)) == 1 and not _counts_up(cells)


def _counts_up(cells: list[str]) -> bool:
    """Whether these are a corner label and numbered columns."""
    return all(map(str.isdecimal, cells[1:])) and _counts(np.array(cells[1:], dtype=float))


def _conventions(body: list[_Line], decimal: str | None) -> Iterator[tuple[str, str]]:
    present = {char for char in ";|\t," if any(char in line.text for line in body)}
    marks = [decimal] if decimal else [".", ","] if "," in present else ["."]
    # A semicolon or a bar is never part of a number; the others may be. A newline means "none".
    certain = [char for char in ";|" if char in present][:1]
    for delimiter in certain or [*(char for char in "\t," if char in present), " ", "\n"]:
        for mark in marks:
            if mark != delimiter or any('"' in line.text for line in body):
                yield delimiter, mark


def _parse(body: list[_Line], delimiter: str, mark: str) -> np.ndarray:
    rows: list[np.ndarray] = []
    margin = None
    for line in body:
        cells = _cells(line.text, delimiter)
        while not cells[-1]:
            cells.pop()
        indent = next(index for index, cell in enumerate(cells) if cell)
        if line is not body[0]:  # the first row may be a header with an empty corner
            margin = indent if margin is None else margin
            indent = min(indent, margin)
        rows.append(_numbers(cells[indent:], mark, line))
    if (
        len(rows) > 2
        and len(rows[0]) < len(rows[1]) == len(rows[2])
        and body[0].text.endswith(delimiter)
    ):
        raise _no_number(body[0], "")
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1 and _counts(rows[0]):
        del rows[0]  # numbered columns over an index column, as pandas writes them
    for row, line in zip(rows, body[len(body) - len(rows) :]):
        if len(row) != len(rows[0]):
            raise _Unreadable(line, f"has {len(row)} numbers, but the first row has {len(rows[0])}")
    return np.stack(rows)


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in text.split()]
    if delimiter == "\n":
        return [text.strip().strip('"').strip()]
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _numbers(cells: list[str], mark: str, line: _Line) -> np.ndarray:
    if mark == ".":
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    return np.array([_number(cell, mark, line) for cell in cells])


def _number(cell: str, mark: str, line: _Line) -> float | complex:
    text = cell
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    try:
        if mark == "," and ("." in text or text.endswith(",")):
            raise ValueError
        text = text.replace(mark, ".").lower().replace("d", "e")
        if text.rstrip(")").endswith(("i", "j")):  # MATLAB and NumPy write complex numbers so
            return complex(text.replace("i", "j").replace(" ", "").replace("+-", "-"))
        return float(text)
    except ValueError:
        raise _no_number(line, cell) from None


def _counts(values: np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..."""
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _trimmings(table: np.ndarray) -> Iterator[np.ndarray]:
    """The table as it is, and without a numbered header row or an index column."""
    headless = [table[1:]] if len(table) > 1 and _counts(table[0]) else []
    for rows in [*headless, table] if table.shape[1] > 4 else [table, *headless]:
        indexed = rows.shape[1] > 1 and _counts(rows[:, 0])
        for option in (rows, rows[:, 1:]) if indexed else (rows,):
            if 1 in option.shape:
                yield option.ravel()
            yield option

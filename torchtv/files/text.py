"""Tables of numbers in text files, as instruments and spreadsheets save them.

A file does not say which delimiter and decimal mark it uses. Every convention is tried, the
readings are compared with the shape that the caller needs, and only a unique one is accepted.
"""

import codecs
import csv
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchtv.files.access import FileError

Fits = Callable[[tuple[int, ...]], bool]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


def read_table(path: Path, fits: Fits, expected: str, decimal: str | None = None) -> np.ndarray:
    """The file's numbers, as a vector if they form one row or column and a vector fits."""
    header, body = _split(_decode(path.read_bytes()))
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
    fitting = {
        convention: next(filter(lambda option: fits(option.shape), _trimmings(table)), None)
        for convention, table in tables.items()
    }
    readings = [(key, table) for key, table in fitting.items() if table is not None]
    if not readings:
        rows, width = next(iter(tables.values())).shape
        below = f" below the header {header[-1].text[:30]!r}" if header else ""
        raise FileError(path, f"holds {rows} rows of {width} numbers{below}; expected {expected}")
    (delimiter, mark), table = readings[0]
    rival = any(not np.array_equal(table, other, equal_nan=True) for _, other in readings[1:])
    # A header with two names over "12,5" suggests two columns of integers.
    columns = tables.get((",", "."))
    two_names = bool(header) and len(re.findall(r",\S", header[-1].text)) == 1
    if rival or (
        decimal is None
        and mark == ","
        and columns is not None
        and two_names
        and columns.shape[1] == 2
    ):
        line = next((line for line in body if "," in line.text), body[0])
        raise FileError(
            path,
            f"is ambiguous: in line {line.number}, {line.text[:30]!r}, a comma may be the decimal "
            "mark or may separate columns or thousands; pass --decimal , or --decimal .",
        )
    return table


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:200].rstrip(b"\0"):  # UTF-16 without a mark: digits have a zero byte
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and punctuation; only the ignored titles differ.
        return data.decode("cp1252", errors="replace")


def _split(text: str) -> tuple[list[_Line], list[_Line]]:
    """The titles and headers at the top, and the rows below, without blanks and comments."""
    lines = []
    for number, raw in enumerate(re.split(r"\r*\n|\r", text.translate(_PLAIN)), start=1):
        if raw.strip(' \t,;|"') and not _COMMENT.match(raw):
            lines.append(_Line(number, raw.split(" # ")[0].strip(" ")))
    start = next((i for i, line in enumerate(lines) if not _is_words(line.text)), len(lines))
    if start and _is_damaged_row(lines[start - 1].text, lines[min(start, len(lines) - 1)].text):
        start -= 1
    return lines[:start], lines[start:]


def _is_words(text: str) -> bool:
    has_number = re.search(r"(?i)\d|nan|inf", text)
    return not has_number or bool(_WORD_OR_DATE.search(_NUMBER_LETTERS.sub("", text)))


def _is_damaged_row(text: str, next_row: str) -> bool:
    """A row with one bad cell must be reported, not skipped as a header."""
    cells, below = (re.split(r"\s*[,;|\t]\s*", row) for row in (text, next_row))
    return (
        len(cells) == len(below) > 2 and sum(map(_is_words, cells)) == 1 and not _counts_up(cells)
    )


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
        if mark == "," and "." in text:
            raise ValueError
        text = text.replace(mark, ".").lower().replace("d", "e")
        if text.rstrip(")").endswith(("i", "j")):  # MATLAB and NumPy write complex numbers so
            return complex(text.replace("i", "j").replace(" ", "").replace("+-", "-"))
        return float(text)
    except ValueError:
        found = repr(cell[:30]) if cell else "an empty cell"
        raise _Unreadable(
            line, f"has {found} where a number should be; mend or remove it"
        ) from None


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

"""Tables and figures as files. A user's text stays text in them."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchtv.common.files import FileError, PathLike, as_text, writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, object]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_HEADINGS = {
    "method": "Method",
    "psnr": "PSNR",
    "ssim": "SSIM",
    "nmse": "NMSE",
    "seconds": "Seconds",
}
_LATEX = {x: f"\\{x}" for x in "&%$#_{}"} | {x: f"{{{x}}}" for x in "[*"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
_LATEX |= {"μ": r"$\mu$", "β": r"$\beta$", "τ": r"$\tau$", "σ": r"$\sigma$"}


def write_table(path: PathLike, rows: Iterable[Row]) -> None:
    """Write rows such as `evaluate`'s, by the suffix.

    A `.csv` has every row; text that would pass for a formula gets a leading '. A `.md` or a `.tex`
    has a row for each "method", with the mean and the standard deviation of each number. The
    LaTeX is a `tabular` that needs no package.

    >>> torchtv.io.write_table("scores.tex", [{"method": "tv", "psnr": 30.1}])
    """
    rows, suffix = list(rows), Path(path).suffix.lower()
    if suffix not in (forms := {".csv": _csv, ".md": _markdown, ".tex": _latex}):
        raise FileError(path, f"a table must end in {', '.join(forms)}")
    text = as_text(forms[suffix](rows))
    with writing(path) as temporary:
        temporary.write_bytes(text.encode("utf-8"))


def write_figure(path: PathLike, figure: "Figure") -> None:
    with writing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=110)


def _columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _csv(rows: list[Row]) -> str:
    def cell(x: object) -> object:
        return f"'{x}" if isinstance(x, str) and x.lstrip(" ").startswith(_FORMULA_STARTS) else x

    columns = _columns(rows)
    lines: list[Sequence[object]] = [
        columns,
        *([row.get(name, "") for name in columns] for row in rows),
    ]
    csv.writer(text := io.StringIO()).writerows(map(cell, line) for line in lines)
    return text.getvalue()


def _markdown(rows: list[Row]) -> str:
    head, *body = (
        [re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", x) for x in line] for line in _summary(rows)
    )
    rule = ["---", *["---:"] * (len(head) - 1)]
    return "".join(f"| {' | '.join(line)} |\n" for line in (head, rule, *body))


def _latex(rows: list[Row]) -> str:
    table = [[x.translate(str.maketrans(_LATEX)) for x in line] for line in _summary(rows)]
    head, *body = (" & ".join(line) + r" \\" for line in table)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _summary(rows: list[Row]) -> list[list[str]]:
    """The headings, and then a line for each method; or for each row, if they name none."""
    if not rows:
        raise ValueError("there are no rows to summarise")
    columns, groups = _columns(rows), [[row] for row in rows]
    if "method" in columns:
        columns = ["method", *(x for x in columns if x not in ("method", "image"))]
        names = dict.fromkeys(row.get("method") for row in rows)
        groups = [[row for row in rows if row.get("method") == name] for name in names]
    cells = [_cells([[row[x] for row in group if x in row] for group in groups]) for x in columns]
    lines = [[_HEADINGS.get(x, str(x)) for x in columns], *zip(*cells)]
    return [[" ".join(x.split()) for x in line] for line in lines]


def _cells(column: list[list[object]]) -> list[str]:
    """A column has one form, in which its smallest mean keeps two digits."""
    means = [abs(np.array(values, float).mean()) for values in column if _are_numbers(values)]
    least = min((x for x in means if x > 0), default=1)
    form = ".2f" if least >= 1 else ".4f" if least >= 0.001 else ".2e"
    return [_cell(values, form) for values in column]


def _are_numbers(values: list[object]) -> bool:
    return bool(values) and all(isinstance(x, Real) for x in values)


def _cell(values: list[object], form: str) -> str:
    if not _are_numbers(values):
        return ", ".join(dict.fromkeys(map(str, values)))
    mean = (numbers := np.array(values, float)).mean()
    if len(values) == 1 or not np.isfinite(mean):
        return f"{mean:{form}}"
    return f"{mean:{form}} ± {numbers.std(ddof=1):{form}}"

"""A single-pixel camera's files: its readings, and the patterns that they were taken with."""

import functools
import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchtv import operators
from torchtv.common.checks import check_choice
from torchtv.common.files import FileError, numbered_series
from torchtv.common.memory import check_entries, check_pixels, check_solve_fits
from torchtv.io.arrays import (
    TEXT_SUFFIXES,
    is_sparse,
    read_array,
    read_dense,
    split_source,
    starts_with_header,
)
from torchtv.io.images import IMAGE_SUFFIXES, read_image
from torchtv.io.measurements import Measurements
from torchtv.operators.sensing.hadamard import Order, ordered_rows

ORDERS = tuple(x for x in get_args(Order) if x != "random")


@dataclass
class Camera:
    """It reads a file of readings. The fields are the options of `torchtv reconstruct`."""

    matrix: str | None = None
    hadamard: str | None = None
    shape: str | None = None
    order: str | None = None
    patterns: str | None = None
    paired: bool = False
    inverted: bool = False
    lag: int | None = None
    first: int | None = None
    decimal: str | None = None
    column: str | None = None

    def __post_init__(self) -> None:
        check_choice(self.order, "--order", ("C", "F", None))
        check_choice(self.patterns, "--patterns", (None, "signed", "binary"))
        if self.patterns and (self.matrix or self.paired):
            raise ValueError("--patterns goes with --hadamard, and not with --paired")
        self.shape = self.shape or (self.matrix and _shape_of_patterns(self.matrix))
        if not self.shape or not re.fullmatch(r"[1-9]\d*([xX×,][1-9]\d*){1,2}", self.shape):
            raise ValueError(
                f"--{'matrix' if self.matrix else 'hadamard'} needs --shape HEIGHTxWIDTH, such as "
                f"64x64; got {self.shape!r}"
            )
        self.size = tuple(map(int, re.findall(r"\d+", self.shape)))
        check_pixels(self.size, "--shape")
        check_solve_fits(self.size)
        self._operators: dict[Any, operators.Operator] = {}
        self._shown = self._read_matrix(self.matrix) if self.matrix else self._read_rows()

    def __call__(self, source: str | Path) -> Measurements:
        scan = self._scan(self._read_readings(source), source, self.lag or 0)
        given = {"order": self.order, "lag": self.lag, "inverted": self.inverted or None}
        scan.A.traits = scan.A.traits.stating(*(k for k, x in given.items() if x is not None))
        return scan

    def _scan(self, f: Tensor, source: str | Path, lag: int) -> Measurements:
        # Reading k belongs to frame k − lag. With pairs, frames 2j and 2j + 1 give pattern j.
        each, start = 1 + self.paired, max(-lag, 0)
        start += -start % each
        f = f[..., start + lag : self.first]
        listed = self._shown.shape[0] * (1 if self._lists_frames else each)
        f = f[..., : min(f.shape[-1], listed - start) // each * each]
        if not f.shape[-1]:
            raise FileError(source, "has no readings left after --lag and --first")
        frames = torch.arange(start, start + f.shape[-1])
        f = f[..., ::2] - f[..., 1::2] if self.paired else f
        if self.matrix:
            key = start, len(frames)
            if key not in self._operators:  # so that a folder's files share one
                self._operators[key] = self._matrix_operator(frames)
            return Measurements(f, self._operators[key])
        return self._hadamard_scan(f, self._shown[frames[::each] // each])

    @functools.cached_property
    def _lists_frames(self) -> bool:
        """Whether the patterns list both frames of each pair, and not only the first."""
        return not self.paired or (bool(self.matrix) and _are_pairs(self._shown))

    def _read_readings(self, source: str | Path) -> Tensor:
        single = split_source(source)[0].suffix.lower() in TEXT_SUFFIXES
        count = self._shown.shape[0] * (1 if self._lists_frames else 2)
        least, most = (count, count) if self.matrix else (2, count)
        least, most = (
            (self.first, math.inf) if self.first else (least, most + max(self.lag or 0, 0))
        )
        is_spectrum = self.hadamard == "walsh" and len(self.size) == 2 and not self.paired

        def fits(found: tuple[int, ...]) -> bool:
            if len(found) == 2 and is_spectrum and min(found) > 1:
                return found[0] <= self.size[0] and found[1] <= self.size[1]
            if is_spectrum and max(found, default=0) <= self.size[0]:  # only one of its columns
                return False
            if single or len(found) != 2:
                return len(found) == 1 and least <= found[0] <= most
            if least < most:
                return 1 in found and least <= max(found) <= most
            # The matrix itself may be in the same file, and is not a batch of measurements.
            return count in found and found[0] != found[1] and found != self._shown.shape

        wanted = (
            f"{least} or more" if self.first else f"{count}" if self.matrix else f"up to {count}"
        )
        expected = (
            f"{wanted} measurements, one per {'row of the matrix' if self.matrix else 'frame'}"
        )
        expected += "; for fewer, pass --first" * (least == most)
        f = read_dense(source, fits, expected, self.decimal, column=self.column, gaps=least == most)
        if f.ndim == 1 and least < most and f[0] == 0:  # no count shows a header here
            if (is_header := starts_with_header(source)) is None:
                raise FileError(
                    source,
                    "starts with 0, which may be a reading or the header that pandas writes; "
                    "remove that header, or put a name above the readings",
                )
            f = f[is_header:]
        if f.ndim == 2 and is_spectrum and min(f.shape) > 1:
            margins = 0, self.size[1] - f.shape[1], 0, self.size[0] - f.shape[0]
            return torch.nn.functional.pad(f, margins).flatten()
        return f.flatten() if least < most else (f if f.shape[-1] == count else f.mT).squeeze(0)

    def _read_matrix(self, source: str) -> Any:
        pixels, sides = math.prod(self.size), ", ".join(map(str, self.size))
        if Path(source).is_dir():
            array = _read_pictures(Path(source), self.size)
        else:
            array = read_array(
                source,
                lambda s: (s[1:] in ((pixels,), self.size) and s[0] > 1) or s[:-1] == self.size,
                f"a matrix with one row per measurement and {pixels} columns, one per pixel of "
                f"--shape, or a stack of patterns (m, {sides})",
                self.decimal,
            )
        if array.ndim > 2:
            if self.order == "F":
                raise ValueError(f"{source} holds whole patterns, which need no --order; drop it")
            return (array if array.shape[1:] == self.size else array.movedim(-1, 0)).flatten(1)
        is_ambiguous = len(self.size) > 1 and (len({*self.size}) == 1 or is_sparse(array))
        if self.order is None and is_ambiguous and split_source(source)[0].suffix.lower() == ".mat":
            warnings.warn(
                f"{source} is taken to flatten the image row by row. MATLAB's x(:) goes column by "
                "column, and these readings cannot tell; pass --order F for that, or --order C",
                stacklevel=2,
            )
        if is_sparse(array):
            array = array.to_sparse_coo() if isinstance(array, Tensor) else array.tocsr()
        return _selected(array, 1, self._columns) if self.order == "F" else array

    @property
    def _columns(self) -> Tensor:
        """For each pixel in NumPy's order, its place in MATLAB's."""
        places = torch.arange(math.prod(self.size)).view(self.size[::-1])
        return places.permute(*reversed(range(len(self.size)))).flatten()

    def _matrix_operator(self, frames: Tensor) -> operators.Operator:
        whole = len(frames) == self._shown.shape[0] and not self.paired
        rows = frames if self._lists_frames else frames[::2] // 2
        array = self._shown if whole else _selected(self._shown, 0, rows)
        if is_sparse(array) and (self.paired or self.inverted):
            raise ValueError("--paired and --inverted need a dense matrix; save it as one")
        if self.paired:
            array = array[::2] - array[1::2] if self._lists_frames else array - _opposite(array)
        array = (-array if self.paired else _opposite(array)) if self.inverted else array
        return (operators.Sparse if is_sparse(array) else operators.Dense)(array, self.size)

    def _read_rows(self) -> Tensor:
        assert self.hadamard is not None
        operators.Hadamard(self.size, rows=[0])  # which refuses a size that has no such patterns
        if self.hadamard in ORDERS:
            return ordered_rows(self.hadamard, self.size)
        if not split_source(self.hadamard)[0].is_file():
            raise ValueError(
                f"--hadamard takes {', '.join(ORDERS)} or a file that lists the rows, "
                f"got {self.hadamard!r}"
            )
        rows = read_dense(
            self.hadamard, lambda s: sum(n > 1 for n in s) == 1, "a list of rows", gaps=False
        ).flatten()
        if rows.is_complex() or (rows != rows.round()).any():
            raise FileError(self.hadamard, "must list rows by whole numbers")
        if (rows[1:] == 0).any() and starts_with_header(self.hadamard) is not False:
            rows = rows[1:]
        return rows.long() - int(rows.min() > 0)  # every scan has the constant row

    def _hadamard_scan(self, f: Tensor, rows: Tensor) -> Measurements:
        if self.hadamard == "walsh":  # a spectrum holds zeros for what was not measured
            f, rows = f[f != 0], rows[f != 0]
        is_light = not (self.paired or f.is_complex()) and bool((f >= 0).all())
        patterns: Any = self.patterns or ("binary" if is_light else "signed")
        permutation = self._columns.argsort() if self.order == "F" else None
        A = operators.Hadamard(self.size, rows=rows, patterns=patterns, permutation=permutation)
        facts = () if self.patterns or self.paired else (f"taken as --patterns {patterns}",)
        # The mirrors that are off get all the light, an unknown constant, less that of the others.
        offset = self.inverted and patterns == "binary"
        return Measurements(-f if self.inverted else f, A, offset=offset, facts=facts)


def _shape_of_patterns(source: str) -> str | None:
    """As `--shape`, if they are whole pictures. MATLAB stacks square ones along the last axis."""
    if Path(source).is_dir():
        sizes = read_image(numbered_series(Path(source), IMAGE_SUFFIXES)[0]).grey().shape
        return "x".join(map(str, sizes))
    try:
        first, second, last = read_array(source, lambda s: len(s) == 3, "a stack", None).shape
    except FileError:
        return None
    return f"{first}x{second}" if first == second != last else f"{second}x{last}"


def _read_pictures(folder: Path, size: tuple[int, ...]) -> Tensor:
    """Each pixel of the image may be a square of mirrors."""
    paths = numbered_series(folder, IMAGE_SUFFIXES)
    check_entries((len(paths), *size), len(paths) * math.prod(size), 4)
    stack = torch.empty(len(paths), *size)
    for pattern, path in zip(stack, paths):
        picture = read_image(path).grey()
        if picture.ndim != len(size) or any(n % k for n, k in zip(picture.shape, size)):
            raise FileError(path, f"has shape {tuple(picture.shape)}, no multiple of --shape")
        pattern[...] = adaptive_avg_pool2d(picture[None], (size[-2], size[-1]))[0]
    return stack / stack.max() if stack.any() else stack  # "on" may be stored as 1 or as 255


def _selected(array: Any, axis: int, index: Tensor) -> Any:
    if isinstance(array, Tensor):
        return array.index_select(axis, index)
    return array[:, index.numpy()] if axis else array[index.numpy()]


def _opposite(patterns: Tensor) -> Tensor:
    return patterns.max() + patterns.min() - patterns


def _are_pairs(patterns: Any) -> bool:
    """Whether every other pattern is dark where the one before it is bright."""
    if is_sparse(patterns) or len(patterns) % 2:
        return False
    first, second = patterns[::2], patterns[1::2]
    return bool((first * second == 0).all() or (first + second).std() < 0.01 * first.std())

"""One array of a wanted shape, from any file that labs keep arrays in."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv.common.checks import check_finite
from torchtv.common.files import FileError, reading
from torchtv.common.memory import check_entries
from torchtv.common.tensors import as_float
from torchtv.io.containers import OPENERS, Variables
from torchtv.io.images import IMAGE_SUFFIXES, read_image
from torchtv.io.text import NO_OPTION, Fits, has_pandas_header, read_table, title_of

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
ARRAY_SUFFIXES = (*OPENERS, *TEXT_SUFFIXES)


def split_source(source: str | Path) -> tuple[Path, str | None]:
    """`data.mat:phi` names a variable in a file, and `data.csv:counts` a column."""
    file, colon, variable = str(source).rpartition(":")
    if colon and Path(file).suffix.lower() in ARRAY_SUFFIXES and not Path(source).exists():
        return Path(file), variable
    return Path(source), None


def read_array(
    source: str | Path,
    fits: Fits,
    expected: str,
    decimal: str | None = NO_OPTION,
    *,
    column: str | None = NO_OPTION,
    gaps: bool = True,
    finite: bool = True,
    dense: bool = False,
    vet: Callable[[tuple[int, ...]], None] | None = None,
) -> Any:
    """The one array in `source` whose shape `fits`, as a tensor or a SciPy sparse array.

    `vet` may refuse its shape before it is loaded. `gaps` is as in `read_table`.
    """
    path, name = split_source(source)
    suffix = path.suffix.lower()
    with reading(path, f"a {suffix} file" if suffix else "an array file"):
        if suffix in OPENERS:
            with OPENERS[suffix](path) as variables:
                variable = variables[_choose(path, variables, name, fits, expected)]
                if vet is not None:
                    vet(variable.shape)
                if dense:
                    check_entries(variable.shape, math.prod(variable.shape), variable.itemsize)
                array = variable.load()
        elif suffix in IMAGE_SUFFIXES:
            array = read_image(path).grey()
            if not fits(tuple(array.shape)):
                raise FileError(path, f"has shape {tuple(array.shape)}; expected {expected}")
        elif suffix in TEXT_SUFFIXES:
            array = read_table(path, fits, expected, decimal, name or column, gaps)
        else:
            raise FileError(path, f"has an unknown type; expected {', '.join(ARRAY_SUFFIXES)}")
        if is_sparse(array):
            if not dense:
                return array
            array = array.to_dense() if isinstance(array, Tensor) else array.toarray()
        array = _floats(array)
    if finite:
        check_finite(array, f"the data in {path}")
    return array


def text_title(source: str | Path) -> str:
    path = split_source(source)[0]
    return title_of(path) if path.suffix.lower() in TEXT_SUFFIXES else ""


def starts_with_header(source: str | Path) -> bool | None:
    """As `has_pandas_header`, for any file."""
    path = split_source(source)[0]
    return path.suffix.lower() in TEXT_SUFFIXES and has_pandas_header(path)


def is_sparse(array: Any) -> bool:
    return hasattr(array, "tocoo") or (isinstance(array, Tensor) and "sparse" in str(array.layout))


read_dense = functools.partial(read_array, dense=True)


def _floats(array: Any) -> Tensor:
    """With one copy at most, and in float64 if float32 would round its integers."""
    if isinstance(array, Tensor) or array.dtype.kind not in "biu":
        return as_float(array, "its data")
    large = array.size and max(int(array.max()), -int(array.min())) >= 2**24
    return torch.from_numpy(array.astype(np.float64 if large else np.float32, order="C"))


def _choose(path: Path, variables: Variables, name: str | None, fits: Fits, expected: str) -> str:
    def listed(names: Any) -> str:
        return ", ".join(f"{n} ({'x'.join(map(str, variables[n].shape))})" for n in names) or "none"

    if name is not None and name not in variables:  # HDF5 writes /data/A for MATLAB's data.A
        spellings = (name.lstrip("/"), name.replace(".", "/"), name.lstrip("/").replace("/", "."))
        name = next((spelling for spelling in spellings if spelling in variables), name)
    if name is not None and name not in variables:
        raise FileError(path, f"has no array named {name!r}; it has {listed(variables)}")
    considered = list(variables) if name is None else [name]
    fitting = [candidate for candidate in considered if fits(variables[candidate].shape)]
    if not fitting:
        raise FileError(path, f"expected {expected}, but found {listed(considered)}")
    if len(fitting) > 1:
        raise FileError(
            path,
            f"has several arrays that fit: {listed(fitting)}; "
            f"name one, as in {path.name}:{fitting[0]}",
        )
    return fitting[0]

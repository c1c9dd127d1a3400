"""One array of a wanted shape, from any file that labs keep arrays in."""

from pathlib import Path
from typing import Any

from torch import Tensor

from torchtv._checks import check_finite
from torchtv._tensors import as_float
from torchtv.files.access import FileError, reading
from torchtv.files.containers import OPENERS, Variables
from torchtv.files.images import IMAGE_SUFFIXES, read_image
from torchtv.files.text import Fits, read_table

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
ARRAY_SUFFIXES = (*OPENERS, *TEXT_SUFFIXES)


def split_source(source: str | Path) -> tuple[Path, str | None]:
    """`data.mat:phi` names a variable in a file."""
    file, colon, variable = str(source).rpartition(":")
    if colon and Path(file).suffix.lower() in OPENERS and not Path(source).exists():
        return Path(file), variable
    return Path(source), None


def read_array(source: str | Path, fits: Fits, expected: str, decimal: str | None = None) -> Any:
    """The one array in `source` whose shape `fits`, as a tensor or a SciPy sparse array."""
    path, name = split_source(source)
    suffix = path.suffix.lower()
    with reading(path, f"a {suffix} file" if suffix else "an array file"):
        if suffix in OPENERS:
            with OPENERS[suffix](path) as variables:
                array = variables[_choose(path, variables, name, fits, expected)].load()
        elif suffix in IMAGE_SUFFIXES:
            array = read_image(path).grey()
            if not fits(tuple(array.shape)):
                raise FileError(path, f"has shape {tuple(array.shape)}; expected {expected}")
        elif suffix in TEXT_SUFFIXES:
            array = read_table(path, fits, expected, decimal)
        else:
            raise FileError(path, f"has an unknown type; expected {', '.join(ARRAY_SUFFIXES)}")
        if is_sparse(array):
            return array
        array = as_float(array, "its data")
    check_finite(array, f"the data in {path}")
    return array


def is_sparse(array: Any) -> bool:
    return hasattr(array, "tocoo") or (isinstance(array, Tensor) and "sparse" in str(array.layout))


def read_dense(source: str | Path, fits: Fits, expected: str, decimal: str | None = None) -> Tensor:
    array = read_array(source, fits, expected, decimal)
    if not is_sparse(array):
        return array
    return as_float(array.to_dense() if isinstance(array, Tensor) else array.toarray(), "the array")


def _choose(path: Path, variables: Variables, name: str | None, fits: Fits, expected: str) -> str:
    def listed(names: Any) -> str:
        return ", ".join(f"{n} ({'x'.join(map(str, variables[n].shape))})" for n in names) or "none"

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

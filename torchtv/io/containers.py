"""The variables in binary array files, listed by shape before any is loaded."""

import contextlib
import functools
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch

from torchtv.common.files import FileError
from torchtv.common.memory import check_bytes, check_entries

_NUMERIC = re.compile(
    r"(global )?(sparse )?(float |u?int\d+ )?(complex |bool )?(matrix|scalar)|bool"
)
_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


_NARROW = _MATLAB_NUMBERS - {
    "double",
    "sparse",
    "int64",
    "uint64",
    "single",
}  # single may be complex
_DEFLATE = 1032  # the best ratio that zlib reaches


class Variable(NamedTuple):
    shape: tuple[int, ...]
    #: How many numbers loading it allocates, and the bytes of each.
    entries: int
    itemsize: int
    reader: Callable[[], Any]

    def load(self) -> Any:
        check_entries(self.shape, self.entries, self.itemsize)
        return self.reader()


Variables = dict[str, Variable]


def _dense(shape: Any, itemsize: int, reader: Callable[[], Any]) -> Variable:
    return Variable(tuple(shape), math.prod(shape), itemsize, reader)


def _npy_variable(opener: Callable[[], IO[bytes]]) -> Variable | None:
    with opener() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)

    def read() -> np.ndarray:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return None if dtype.kind not in "biufcSU" else _dense(shape, dtype.itemsize, read)


@contextlib.contextmanager
def _npy(path: Path) -> Iterator[Variables]:
    variable = _npy_variable(lambda: path.open("rb"))
    if variable is None:
        raise FileError(path, "holds Python objects, which are not loaded; save a numeric array")
    yield {"array": variable}


@contextlib.contextmanager
def open_npz(path: Path) -> Iterator[Variables]:
    with zipfile.ZipFile(path) as archive:
        members = {
            name.removesuffix(".npy"): _npy_variable(functools.partial(archive.open, name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        found = {name: member for name, member in members.items() if member is not None}
        if {"format", "shape", "data"} <= found.keys():  # written by scipy.sparse.save_npz
            import scipy.sparse

            entries = max(member.entries for member in found.values())
            shape = tuple(map(int, found["shape"].load()))
            found = {"matrix": Variable(shape, entries, 16, lambda: scipy.sparse.load_npz(path))}
        yield found


@contextlib.contextmanager
def _mat(path: Path) -> Iterator[Variables]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        with _hdf5(path) as variables:
            yield variables
        return

    if is_octave_text(path):
        yield {name: _loaded(array) for name, array in read_octave(path)}
        return

    def read(name: str) -> Any:
        with warnings.catch_warnings(action="ignore"):  # about other variables and future defaults
            return scipy.io.loadmat(path, variable_names=[name])[name]

    found: Variables = {}
    size = path.stat().st_size
    for name, shape, kind in _list_mat(path):
        if kind in ("struct", "cell"):  # its contents have no header to be judged by
            check_bytes(2 * size, f"the {kind} {name}")
            found.update(_members(name, read(name)))
        elif kind in _MATLAB_NUMBERS and not name.startswith("__"):
            # A sparse logical is listed as a logical, but a dense one could not be packed so small.
            sparse = kind == "sparse" or (kind == "logical" and math.prod(shape) > _DEFLATE * size)
            entries, itemsize = size if sparse else math.prod(shape), 4 if kind in _NARROW else 8
            found[name] = Variable(shape, entries, itemsize, functools.partial(read, name))
    yield found


def _loaded(array: Any) -> Variable:
    return Variable(tuple(array.shape), array.size, array.dtype.itemsize, lambda: array)


def _members(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The numeric arrays in MATLAB's structs and cells, named as in MATLAB."""
    if not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "biufc":
        yield name, _loaded(value)
    elif value.dtype.names or value.dtype.kind == "O":
        for index, item in enumerate(np.asarray(value).ravel("F"), start=1):
            if not value.dtype.names:
                yield from _members(f"{name}{{{index}}}", item)
            for field in value.dtype.names or ():
                owner = name if value.size == 1 else f"{name}({index})"
                yield from _members(f"{owner}.{field}", item[field])


def _list_mat(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    import scipy.io

    try:
        return scipy.io.whosmat(path)
    except TypeError:  # whosmat fails on a MATLAB object, so ask about each variable apart
        listed = []
        with path.open("rb") as file:
            for _, stream in scipy.io.matlab.varmats_from_mat(file):
                with contextlib.suppress(TypeError):
                    listed += scipy.io.whosmat(stream)
        return listed


@contextlib.contextmanager
def _hdf5(path: Path) -> Iterator[Variables]:
    import h5py
    import scipy.sparse

    found: Variables = {}

    def numbers(dataset: Any) -> np.ndarray:
        data = dataset[()]
        return data["real"] + 1j * data["imag"] if data.dtype.names else data

    def visit(name: str, node: Any) -> None:
        kind = node.attrs.get("MATLAB_class")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if name.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        if "MATLAB_sparse" in node.attrs and "data" in node:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)

            def read() -> Any:
                parts = (numbers(node["data"]), node["ir"][()], node["jc"][()])
                matrix = scipy.sparse.csc_array(parts, shape)
                matrix.check_format()
                return matrix

            found[name] = Variable(shape, max(part.size for part in node.values()), 16, read)
        elif isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual):
            if node.shape is None or "MATLAB_empty" in node.attrs:
                return
            if node.dtype.kind not in "biufc" and node.dtype.names != ("real", "imag"):
                return
            if kind is None:
                found[name] = _dense(node.shape, node.dtype.itemsize, lambda: numbers(node))
            elif kind in _MATLAB_NUMBERS:  # MATLAB stores its arrays transposed
                found[name] = _dense(node.shape[::-1], node.dtype.itemsize, lambda: numbers(node).T)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        yield found


@contextlib.contextmanager
def _pt(path: Path) -> Iterator[Variables]:
    import pickle

    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise FileError(
            path, "is damaged or holds more than tensors; save a tensor or a dict of tensors"
        ) from None
    if isinstance(content, list | tuple):
        content = dict(enumerate(content))
    named = content if isinstance(content, dict) else {"tensor": content}
    yield {
        str(name): Variable(
            tuple(x.shape), x.numel() * (x.layout == torch.strided), x.itemsize, x.detach
        )
        for name, x in named.items()
        if isinstance(x, torch.Tensor)
    }


OPENERS = {
    ".npy": _npy,
    ".npz": open_npz,
    ".mat": _mat,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".pt": _pt,
    ".pth": _pt,
}


def is_octave_text(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1000)
    return start[:1] in b"#%" and b" name: " in start


def read_octave(path: Path) -> Iterator[tuple[str, Any]]:
    """The numeric variables, dense or sparse; a struct's fields go by their own names."""
    check_bytes(12 * path.stat().st_size, "reading it")
    for block in re.split(r"(?m)^[#%] name: ", path.read_text("latin-1"))[1:]:
        name, _, rest = block.partition("\n")
        fields = {k: v.strip() for k, v in re.findall(r"(?m)^[#%] (\w+): (.*)", rest)}
        kind = fields.get("type", "")
        if _NUMERIC.fullmatch(kind):
            body = re.sub(r"(?m)^[#%].*", "", rest).replace("NA", "NaN")
            numbers = np.array(re.sub(r"[(),]", " ", body).split(), dtype=np.float64)
            yield name.strip(), _array(kind, fields, numbers)


def _array(kind: str, fields: dict[str, str], numbers: np.ndarray) -> Any:
    is_complex = "complex" in kind
    if "ndims" in fields:  # the sizes, and then the entries column by column
        rank = int(fields["ndims"])
        shape, numbers, order = tuple(map(int, numbers[:rank])), numbers[rank:], "F"
    else:
        shape, order = (int(fields.get("rows", 1)), int(fields.get("columns", 1))), "C"
    if "sparse" in kind:
        import scipy.sparse

        entries = numbers.reshape(int(fields["nnz"]), 3 + is_complex)
        values = entries[:, 2] + 1j * entries[:, 3] if is_complex else entries[:, 2]
        return scipy.sparse.coo_array((values, tuple(entries[:, :2].T.astype(int) - 1)), shape)
    if len(numbers) != math.prod(shape) * (1 + is_complex):
        raise ValueError(
            f"a variable of shape {shape} has {len(numbers)} numbers; is it cut short?"
        )
    values = numbers.view(np.complex128) if is_complex else numbers
    return values.reshape(shape, order="F" if order == "F" else "C")

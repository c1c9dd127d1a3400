"""The measurement file: an `.npz` with the data and the operator's actual draws.

A seed would not do, because PyTorch releases differ in what they draw from it.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv import operators
from torchtv.common.checks import check_finite, check_positive, image_shape
from torchtv.common.files import FileError, PathLike, check_version, reading, writing
from torchtv.common.memory import check_pixels
from torchtv.common.tensors import as_float
from torchtv.io.arrays import split_source
from torchtv.io.containers import open_npz

VERSION = 1


class Measurements(NamedTuple):
    f: Tensor
    A: operators.Operator
    #: The noise's standard deviation, if it is known.
    noise: float | None = None
    #: Whether the last leading dimension of `f` is red, green and blue.
    colour: bool = False
    #: Whether `f` is known to hold an unknown constant.
    offset: bool = False
    #: What the reader assumed, in words.
    facts: tuple[str, ...] = ()


def write_measurements(path: PathLike, measurements: Measurements) -> None:
    f, A, noise, colour, *_ = measurements
    fields: dict[str, Any] = {"torchtv_version": VERSION, "operator": type(A).__name__}
    fields |= {"f": f.numpy(force=True), "shape": A.shape, "noise": noise or 0.0, "colour": colour}
    if isinstance(A, operators.Fourier):
        fields |= {"mask": A.mask.numpy(force=True) != 0, "centered": A.centered, "real": A.real}
    elif isinstance(A, operators.PartialDCT | operators.Hadamard):
        for name in ("rows", "permutation"):
            fields[name] = getattr(A, name).int().numpy(force=True)
        if isinstance(A, operators.Hadamard):
            fields["patterns"] = A.patterns
    else:
        raise TypeError(f"a measurement file cannot hold a {type(A).__name__}")
    with writing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **fields)


def read_measurements(path: PathLike) -> Measurements:
    if (name := split_source(str(path))[1]) is not None:
        raise FileError(
            path, f"names the array {name!r}, so say how it was measured: pass --matrix or --mask"
        )
    with reading(path, "a measurement file from `torchtv measure`") as path:
        unknown = FileError(
            path, "is not a file from `torchtv measure`; for your own data pass --matrix or --mask"
        )
        if path.suffix.lower() != ".npz":
            raise unknown
        with open_npz(path) as variables:
            if "torchtv_version" not in variables:
                raise unknown

            def field(name: str) -> Any:
                if name not in variables:
                    raise FileError(path, f"is damaged: its field {name!r} is missing")
                return variables[name].load()

            check_version(path, int(field("torchtv_version")), VERSION)
            shape = image_shape(field("shape").tolist())
            check_pixels(shape, "its header")
            A = _operator(str(field("operator")), shape, field)
            f = A.check_measurements(as_float(field("f"), "f"))
            noise, colour = float(field("noise")), bool(field("colour"))
        check_finite(f, "f")
        check_positive(noise, "noise", or_zero=True)
        return Measurements(f, A, noise or None, colour)


def _operator(kind: str, shape: tuple[int, ...], field: Any) -> operators.Operator:
    if kind == "Fourier":
        mask = torch.from_numpy(field("mask"))
        return operators.Fourier(mask, bool(field("centered")), real=bool(field("real")))
    draws = {"rows": field("rows"), "permutation": field("permutation")}
    if kind == "PartialDCT":
        return operators.PartialDCT(shape, **draws)
    if kind == "Hadamard":
        return operators.Hadamard(shape, patterns=field("patterns").item(), **draws)
    raise ValueError(f"the operator {kind!r} is unknown")


class MeasurementFiles(Sequence[Measurements]):
    """Files that are read when asked for, so that a folder need not fit in memory."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        return read_measurements(self.paths[index])

"""Octave's own text format, which its `save` writes by default."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchtv.common.memory import check_bytes

_NUMERIC = re.compile(
    r"(global )?(sparse )?(float |u?int\d+ )?(complex |bool )?(matrix|scalar)|bool"
)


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

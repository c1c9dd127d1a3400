"""A lab's own files: measurements with a sensing matrix, or k-space with a mask."""

import math
from collections.abc import Callable
from pathlib import Path

import torch

from torchtv import operators
from torchtv._memory import check_pixels
from torchtv.files.arrays import TEXT_SUFFIXES, is_sparse, read_array, read_dense
from torchtv.files.measurements import Measurements

Reader = Callable[[str | Path], Measurements]


def matrix_reader(matrix: str, shape: tuple[int, ...], order: str, decimal: str | None) -> Reader:
    """Read the matrix, and return a reader for measurements that were taken with it."""
    check_pixels(shape, "--shape")
    pixels = math.prod(shape)
    array = read_array(
        matrix,
        lambda found: len(found) == 2 and found[1] == pixels and found[0] > 1,
        f"a matrix with one row per measurement and {pixels} columns, one per pixel of --shape",
        decimal,
    )
    if order == "F":  # pixel p of the row-by-row order is column columns[p] of the matrix
        columns = torch.arange(pixels).reshape(shape[::-1]).permute(*reversed(range(len(shape))))
        if isinstance(array, torch.Tensor):
            array = (array.to_sparse_coo() if is_sparse(array) else array).index_select(
                1, columns.flatten()
            )
        else:
            array = array.tocsc()[:, columns.flatten().numpy()]
    A = (operators.Sparse if is_sparse(array) else operators.Dense)(array, shape)
    rows = array.shape[0]

    def read(source: str | Path) -> Measurements:
        single = Path(source).suffix.lower() in TEXT_SUFFIXES

        def fits(found: tuple[int, ...]) -> bool:
            if single or len(found) != 2:
                return found == (rows,)
            # The matrix itself may be in the same file, and is not a batch of measurements.
            return rows in found and (found[0] != found[1]) and found != (rows, pixels)

        f = read_dense(source, fits, f"{rows} measurements, one per row of the matrix", decimal)
        return Measurements((f if f.shape[-1] == rows else f.mT).squeeze(0), A)

    return read


def kspace_reader(
    mask: str, coils: str | None, centered: bool, real: bool, decimal: str | None
) -> Reader:
    """Read the mask and the coil maps, and return a reader for k-space sampled with them."""
    pattern = read_dense(mask, lambda s: len(s) == 2 and min(s) > 1, "a 2-D mask", decimal) != 0
    shape = tuple(pattern.shape)
    check_pixels(shape, "--mask")
    middle = bool(pattern[shape[0] // 2, shape[1] // 2])
    if middle != centered and bool(pattern[0, 0]) == centered:
        fix = "has its zero frequency in the middle; pass" if middle else "is not centred; drop"
        raise ValueError(f"{mask} misses the zero frequency, so it probably {fix} --centered")

    def stack(
        source: str | Path, fits: Callable[[tuple[int, ...]], bool], what: str
    ) -> torch.Tensor:
        """MATLAB keeps the image axes first, (H, W, coils); they go last here."""

        def moved(found: tuple[int, ...]) -> tuple[int, ...]:
            return found if found[-2:] == shape else (*found[2:][::-1], *found[:2])

        array = read_dense(source, lambda found: fits(moved(found)), what, decimal)
        if array.shape[-2:] == shape:
            return array
        return array.permute(*reversed(range(2, array.ndim)), 0, 1).contiguous()

    maps = None
    if coils is not None:
        maps = stack(
            coils, lambda s: s[1:] == shape, f"coil maps of shape (coils, {shape[0]}, {shape[1]})"
        )
    A = operators.Fourier(pattern, centered, real=real, coils=maps)
    wanted = shape if maps is None else tuple(maps.shape)

    def read(source: str | Path) -> Measurements:
        f = stack(source, lambda s: s[-len(wanted) :] == wanted, f"k-space of shape {wanted}")
        return Measurements(f, A)

    return read

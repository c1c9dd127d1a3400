"""Refuse sizes that cannot be meant, before anything is allocated."""

import math
from collections.abc import Sequence

MAX_PIXELS = 2**28  # 16384 × 16384
MAX_ENTRIES = 2**34
#: Of a solve in float32 and of its noise estimate, as `python -m benchmarks.speed memory` shows.
_BYTES_PER_PIXEL, _ESTIMATE_BYTES_PER_PIXEL = 80, 160
_SURELY_FREE = 2**27
_ADVICE = "for large images use a matrix-free operator (PartialDCT, Hadamard, Fourier or Block)"


def check_pixels(shape: Sequence[int], source: str) -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise ValueError(
            f"{source} asks for {'x'.join(map(str, shape))} pixels, more than the limit of "
            f"{MAX_PIXELS:,} (16384x16384); check it for a typo, or work in tiles; " + _ADVICE
        )


def check_bytes(size: int, what: str, advice: str = _ADVICE) -> None:
    import psutil

    available, process = psutil.virtual_memory().available, psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        available = min(available, limit - process.memory_info().vms)  # as batch systems set it
    if size > available:
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB but {available / 1e9:,.1f} GB of memory is free; "
            + advice
        )


def check_solve_fits(shape: Sequence[int], estimates_noise: bool = False) -> None:
    size = (_ESTIMATE_BYTES_PER_PIXEL if estimates_noise else _BYTES_PER_PIXEL) * math.prod(shape)
    if size > _SURELY_FREE:
        advice = "work in tiles" + (", or state the noise" if estimates_noise else "")
        check_bytes(size, f"solving for {'x'.join(map(str, shape))} pixels", advice)


def check_matrix_fits(rows: int, columns: int, bytes_per_entry: int) -> None:
    check_bytes(rows * columns * bytes_per_entry, f"a dense {rows} x {columns} matrix")


def check_entries(shape: Sequence[int], entries: int, itemsize: int) -> None:
    """For an array that a file's header announces."""
    what = f"an array of shape {'x'.join(map(str, shape))}"
    if entries > MAX_ENTRIES:
        raise ValueError(f"{what} is over the limit of {MAX_ENTRIES:,} entries; {_ADVICE}")
    check_bytes(2 * entries * max(itemsize, 4), what)  # as floats, and one reordered copy

"""Refuse sizes that cannot be meant, before anything is allocated."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

MAX_PIXELS = 2**28  # 16384 × 16384
MAX_ENTRIES = 2**34
_CONTROL_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_ADVICE = "for large images use a matrix-free operator (PartialDCT, Hadamard, Fourier or Block)"


def check_pixels(shape: Sequence[int], source: str) -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise ValueError(
            f"{source} asks for {'x'.join(map(str, shape))} pixels, more than the limit of "
            f"{MAX_PIXELS:,} (16384x16384); check it for a typo, or work in tiles; " + _ADVICE
        )


def available_bytes() -> int:
    """What is free on the machine, in this process's container, and under its own limit."""
    import psutil

    room = [psutil.virtual_memory().available, *_room_in_control_groups()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            room.append(limit - process.memory_info().vms)
    return max(min(room), 0)


def _room_in_control_groups() -> Iterator[int]:
    """Linux's versions 2 and 1, from this process's group up. Cached files can be dropped."""
    groups = [""]
    with contextlib.suppress(OSError):
        groups += [line.split(":", 2)[2] for line in _OWN_GROUPS.read_text().splitlines()]
    relatives = {part for group in groups for part in (Path(group.lstrip("/")) / "x").parents}
    for mount, limit, usage in (
        (_CONTROL_GROUPS, "memory.max", "memory.current"),
        (_CONTROL_GROUPS / "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ):
        for folder in (mount / relative for relative in relatives):
            with contextlib.suppress(OSError, ValueError):  # no such group, or "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stat = folder / "memory.stat"
                cached = re.findall(
                    r"(?m)^(?:total_)?inactive_file (\d+)",
                    stat.read_text() if stat.exists() else "",
                )
                yield room + max(map(int, cached), default=0)


def check_bytes(size: int, what: str) -> None:
    available = available_bytes()
    if size > available:
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB but {available / 1e9:,.1f} GB of memory is free; "
            + _ADVICE
        )


def check_matrix_fits(rows: int, columns: int, bytes_per_entry: int) -> None:
    check_bytes(rows * columns * bytes_per_entry, f"a dense {rows} x {columns} matrix")


def check_entries(shape: Sequence[int], entries: int, itemsize: int) -> None:
    """For an array that a file's header announces."""
    what = f"an array of shape {'x'.join(map(str, shape))}"
    if entries > MAX_ENTRIES:
        raise ValueError(f"{what} is over the limit of {MAX_ENTRIES:,} entries; {_ADVICE}")
    check_bytes(2 * entries * max(itemsize, 4), what)  # as floats, and one reordered copy

"""Keep a command from writing over a file that it reads, under whatever name."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_PAIR = (".cfl", ".hdr")  # BART's two files, which it names without a suffix
#: The inputs so far, by device and inode, which links and other spellings share.
_inputs: ContextVar[dict[tuple[int, int], Path] | None] = ContextVar("inputs", default=None)


@contextlib.contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within this, `check_not_an_input` refuses what `mark_as_input` has seen within it."""
    token = _inputs.set({})
    try:
        yield
    finally:
        _inputs.reset(token)


def mark_as_input(source: str | os.PathLike[str]) -> None:
    """`source` is a file, a `FILE:NAME`, or any name of a BART pair."""
    if (inputs := _inputs.get()) is None:
        return
    for path in (Path(source), Path(str(source).rpartition(":")[0])):
        files = (
            _with_companions(path) if os.path.exists(path) else [Path(f"{path}{x}") for x in _PAIR]
        )
        inputs.update({_identity(file): file for file in files if os.path.isfile(file)})


def check_not_an_input(output: Path) -> None:
    inputs = _inputs.get() or {}
    for file in _with_companions(Path(os.path.realpath(output))) + _with_companions(output):
        if os.path.isfile(file) and (source := inputs.get(_identity(file))):
            raise ValueError(
                f"writing {output} would replace {source}, which is also an input; "
                "choose another --output"
            )


def _with_companions(path: Path) -> list[Path]:
    paired = path.suffix.lower() in _PAIR
    return [path, *(path.with_suffix(suffix) for suffix in _PAIR if paired)]


def _identity(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_dev, status.st_ino or hash(file.resolve())  # some file systems have no inodes

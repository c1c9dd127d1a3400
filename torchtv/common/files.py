"""Opening files with errors that name them, and writing them whole, and never over an input."""

import contextlib
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from pathlib import Path

import platformdirs

_PAIR = (".cfl", ".hdr")  # BART's two files, which it names without a suffix
_LONGEST_NAME = 230
_NUMBER = re.compile(r"(?<![\d.])\d+\.\d+(?![\d.])|\d+")  # a name may hold an angle, such as 4.5
_FILE_SUFFIXES = (".png", ".tif", ".tiff", ".npy", ".npz", ".csv", ".nii", ".gz", ".safetensors")
#: The inputs so far, by device and inode, which links and other spellings share.
_inputs: ContextVar[dict[tuple[int, int], Path] | None] = ContextVar("inputs", default=None)
PathLike = str | os.PathLike[str]
#: What bad input, a failed solve or a full disk can raise.
EXPECTED_ERRORS = (ValueError, TypeError, OSError, MemoryError, RuntimeError)


class FileError(ValueError):
    """A file's contents are not what was expected."""

    def __init__(self, path: PathLike, problem: str) -> None:
        super().__init__(f"{path}: {problem}")


@contextlib.contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Turn whatever a decoding library raises into one `FileError`."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file; expected {kind}")
    mark_as_input(path)
    try:
        yield path
    except FileError:
        raise
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise FileError(path, f"cannot be read as {kind}: {reason}") from error


@contextlib.contextmanager
def writing(path: PathLike, tidy: bool = True) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only once it is complete and on disk."""
    path = Path(path)
    check_not_an_input(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if tidy:
            remove_leftovers(path.parent, {path.name})
        with tempfile.TemporaryDirectory(".part", f".{_short(path.name)}.", path.parent) as folder:
            yield (temporary := Path(folder, path.name))
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
    except OSError as error:
        if str(path) in str(error) and error.errno is None:  # from a write within this one
            raise
        raise type(error)(f"{path}: cannot be written: {error.strerror or error}") from error


def _short(name: str) -> str:
    """A name may have 255 bytes, and a temporary one needs room for its ending."""
    raw = os.fsencode(name)
    return name if len(raw) <= _LONGEST_NAME else hashlib.sha256(raw).hexdigest()


def check_writable(path: Path) -> None:
    """Find out before the work. It may name a file or a folder."""
    try:
        folder = next(x for x in path.absolute().parents if x.exists())
        if path.is_dir():
            if path.suffix.lower() in _FILE_SUFFIXES:
                raise IsADirectoryError("it is a folder")
            folder = path
        with tempfile.TemporaryFile(dir=folder):
            pass
        if max(len(os.fsencode(part)) for part in path.parts) > 255:
            raise OSError("its name is too long")
    except OSError as error:
        reason = error.strerror or error
        raise FileError(path, f"cannot be written ({reason}); choose another place") from None


def remove_leftovers(folder: Path, names: set[str]) -> None:
    """Delete what a killed process left of its attempts to write these files."""
    names = set(map(_short, names))
    for leftover in folder.glob(".*.*.part"):
        if leftover.name[1:].rsplit(".", 2)[0] in names:
            shutil.rmtree(leftover, ignore_errors=True)


def check_version(path: PathLike, found: int, newest: int) -> None:
    if not 1 <= found <= newest:
        raise FileError(
            path,
            f"has format version {found}, but this release reads up to {newest}; upgrade torchtv",
        )


def listing(folder: Path, suffixes: tuple[str, ...], recursive: bool = False) -> list[Path]:
    """The visible files with one of these suffixes, in a fixed order."""
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    paths = folder.rglob("*") if recursive else folder.iterdir()
    found = [p for p in paths if p.suffix.lower() in suffixes and p.name[0] != "." and p.is_file()]
    if not found:
        raise FileError(folder, f"holds no file that ends in {', '.join(suffixes)}")
    return sorted(found)


def numbered_series(
    folder: Path, suffixes: tuple[str, ...], others: Collection[Path] = ()
) -> list[Path]:
    """Pictures in the order of their numbers, without the `others`."""
    left_out = {x.resolve() for x in others}
    paths = [x for x in listing(folder, suffixes) if x.resolve() not in left_out]
    series = set(map(series_of, paths))
    if len(series) != 1:
        raise FileError(
            folder,
            f"must hold one numbered series of pictures, but has {sorted(series)}; "
            "move the others, such as flat and dark fields, to folders of their own",
        )
    return sorted(paths, key=numbers_in)


def series_of(path: Path) -> str:
    return _NUMBER.sub("#", path.stem)


def numbers_in(path: Path) -> list[float]:
    return [float(x) if "." in x else int(x) for x in _NUMBER.findall(path.stem)]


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


def inputs_so_far() -> list[Path]:
    return sorted((_inputs.get() or {}).values())


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def as_text(name: str) -> str:
    """A file's name need not be valid text."""
    return name.encode("utf-8", "backslashreplace").decode("utf-8")


def cache_folder() -> Path:
    return Path(os.environ.get("TORCHTV_CACHE_DIR") or platformdirs.user_cache_dir("torchtv"))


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

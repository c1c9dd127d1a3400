"""Which results in a folder torchtv wrote, and from what.

`.torchtv/` holds a note for each, named by the digest of its name and its bytes. A note holds the
digest of the recipe: the release, the options and the inputs' bytes. It is written before its
result, so a killed run leaves no result without one.
"""

import contextlib
import hashlib
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from torchtv import __version__
from torchtv.common.files import FileError, check_not_an_input, digest_of, inputs_so_far, writing

#: The arguments that say where and how fast a command works, and not what it makes.
_INCIDENTAL = ("output", "device", "batch_size", "slices")


def digest(*parts: object) -> str:
    return hashlib.sha256(os.fsencode(repr(parts))).hexdigest()[:32]


def recipe_of(arguments: Mapping[str, object], *left_out: str) -> str:
    """Of a command's arguments, and of every file that it has named or read so far."""
    options = {k: str(x) for k, x in arguments.items() if k not in (*_INCIDENTAL, *left_out)}
    files = [(path.name, digest_of(path)) for path in inputs_so_far()]
    return digest(__version__, sorted(options.items()), files)


def is_finished(target: Path, recipe: str) -> bool:
    """A file of that name that has no note is refused, since it may be anyone's."""
    check_not_an_input(target)
    if not os.path.lexists(target):
        return False
    if (found := _recipe(target)) is None:
        raise FileError(
            target,
            "exists, but torchtv has no record of writing it as it is; move it away, or choose "
            "another --output",
        )
    return found == recipe


@contextlib.contextmanager
def recording(target: Path, recipe: str) -> Iterator[Path]:
    """As `writing`, with a note."""
    before = _note(target, target) if target.is_file() else None
    with writing(target, tidy=False) as temporary:
        yield temporary
        with writing(note := _note(target, temporary), tidy=False) as unfinished:
            unfinished.write_text(recipe)
    if before is not None and before != note:
        before.unlink(missing_ok=True)


def set_aside(folder: Path, recipe: str, targets: Collection[Path]) -> int:
    """Move the other results of other recipes to `earlier/`, and count them."""
    others = [x for x in folder.glob("[0-9]*.tif") if x not in targets]
    stale = [(x, found) for x in others if (found := _recipe(x)) not in (None, recipe)]
    for path, found in stale:
        (place := folder / "earlier" / str(found)[:8]).mkdir(parents=True, exist_ok=True)
        path.replace(place / path.name)
    return len(stale)


def _recipe(path: Path) -> str | None:
    return note.read_text() if path.is_file() and (note := _note(path, path)).exists() else None


def _note(target: Path, contents: Path) -> Path:
    return target.parent / ".torchtv" / digest(target.name, digest_of(contents))

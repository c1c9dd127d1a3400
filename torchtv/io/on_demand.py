"""What the readers of raw scans share: slices on demand, from a file that any process may open."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any, Self

from torchtv.instruments.sample import Sample


class Slices(Sequence[Sample]):
    """The file stays open until `close`, and opens again when it is needed, as in a worker."""

    #: What was found out about the whole scan, in words.
    summary: str
    _count: int
    _held: tuple[int, contextlib.ExitStack, Any] | None = None

    def _open(self, files: contextlib.ExitStack) -> Any:
        raise NotImplementedError

    def _sample(self, index: int) -> Sample:
        raise NotImplementedError

    @property
    def _opened(self) -> Any:
        if self._held is None or self._held[0] != os.getpid():  # a handle does not survive a fork
            with contextlib.ExitStack() as files:
                opened = self._open(files)
                self._held = os.getpid(), files.pop_all(), opened
        return self._held[2]

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"the scan has {len(self)} slices, and so no slice {index}")
        return self._sample(int(index) % len(self))

    def close(self) -> None:
        held, self._held = self._held, None
        if held is not None and held[0] == os.getpid():
            held[1].close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": None}

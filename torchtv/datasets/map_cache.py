"""Coil maps on disk, named by the samples that they were found from. So none can be stale."""

import contextlib
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtv import __version__
from torchtv.common.files import writing
from torchtv.io.kspace.slices import FindMaps

_SUFFIX = ".maps.npy"


@dataclass(frozen=True)
class MapCache:
    """Any number of processes may share it. The maps that were used longest ago go first."""

    folder: Path
    most_bytes: float

    def __call__(self, label: object, data: Sequence[Tensor], find: FindMaps) -> Tensor | None:
        if not self.most_bytes:
            return find()
        digest = hashlib.sha256(repr((__version__, label, [x.shape for x in data])).encode())
        for x in data:
            digest.update(x.numpy(force=True).tobytes())
        path = self.folder / f"{digest.hexdigest()[:32]}{_SUFFIX}"
        with contextlib.suppress(OSError, ValueError, EOFError):  # then they are found again
            stored = torch.from_numpy(np.load(path))
            os.utime(path)
            return stored
        if (maps := find()) is not None and maps.nbytes <= self.most_bytes:
            with contextlib.suppress(OSError):  # a full disk, or a file that another has removed
                self._make_room(maps.nbytes)
                with writing(path, tidy=False) as temporary, temporary.open("wb") as file:
                    np.save(file, maps.numpy(force=True))
        return maps

    def _make_room(self, size: int) -> None:
        files = {path: path.stat() for path in self.folder.glob(f"*{_SUFFIX}")}
        for path in sorted(files, key=lambda x: -files[x].st_mtime_ns):
            if (size := size + files[path].st_size) > self.most_bytes:
                path.unlink(missing_ok=True)

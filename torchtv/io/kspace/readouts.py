"""ISMRMRD's readouts: their flags, their samples, and their places on a grid."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchtv.common.files import FileError
from torchtv.common.memory import check_bytes
from torchtv.io.kspace.header import Encoding

# The format's flags, counted from 1.
NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSE = 19, 20, 21, 22
#: Navigator, phase correction, feedback, dummy, surface-coil correction and phase stabilisation.
AUXILIARY = (23, 24, 26, 27, 28, 29, 30, 31)
COMPRESSED = (53, 54, 55, 56)
_BLOCK = 64  # readouts that are read at once
_LEAST_BYTES = 24  # of a readout in HDF5's heap, which is never compressed


def flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return heads["flags"] & np.uint64(sum(1 << flag - 1 for flag in flags)) != 0


class Readouts:
    def __init__(self, path: Path, data: Any) -> None:
        if len(data) * _LEAST_BYTES > path.stat().st_size:
            raise FileError(
                path, f"lists {len(data):,} readouts, more than a file of its size holds"
            )
        check_bytes(len(data) * data.dtype["head"].itemsize, "the list of its readouts")
        self.path, self.data = path, data
        self.heads = np.empty(len(data), data.dtype["head"])
        # Asked for the heads alone, HDF5 still loads every sample, and never frees them.
        for first in range(0, len(data), _BLOCK):
            self.heads[first : first + _BLOCK] = data[first : first + _BLOCK]["head"]

    def each(self, chosen: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray, np.ndarray]]:
        """The head, and the numbers, values (coils, n) and trajectory of the samples that count."""
        for first in range(0, len(chosen), _BLOCK):
            for row in self.data[chosen[first : first + _BLOCK]]:
                head = row["head"]
                count, coils = int(head["number_of_samples"]), int(head["active_channels"])
                if row["data"].size != 2 * count * coils:
                    raise FileError(
                        self.path,
                        "has a readout whose size is not number_of_samples x active_channels",
                    )
                kept = np.arange(int(head["discard_pre"]), count - int(head["discard_post"]))
                values = row["data"].view(np.complex64).reshape(coils, count)
                yield head, kept, values[:, kept], row["traj"].reshape(count, -1)[kept]

    def gridded(self, chosen: np.ndarray, own: Encoding, shape: tuple[int, ...]) -> np.ndarray:
        """Centred k-space (coils, *shape), with repeated samples averaged."""
        coils = int(self.heads["active_channels"][chosen[0]])
        total, counts = np.zeros((coils, *shape), np.complex64), np.zeros(shape, np.float32)
        for head, kept, values, _ in self.each(chosen):
            place = []
            for step, (size, centre) in enumerate(zip(shape[1:], own.centre), start=1):
                line = int(head["idx"][f"kspace_encode_step_{step}"])
                if not (0 <= line < size or 0 <= line - centre + size // 2 < size):
                    raise FileError(
                        self.path, f"has kspace_encode_step_{step} = {line}, outside its matrix"
                    )
                place.append((line - centre + size // 2) % size)
            where: Any = (self._frequencies(head, kept, shape[0]), *place)
            total[(slice(None), *where)] += values
            counts[where] += 1
        return total / counts.clip(1)

    def _frequencies(self, head: Any, kept: np.ndarray, size: int) -> np.ndarray:
        """The samples' rows. Those past an edge wrap round, as the DFT's frequencies do."""
        count, centre = int(head["number_of_samples"]), int(head["center_sample"])
        if len(kept) > size:
            raise FileError(
                self.path, f"has readouts of {len(kept)} samples, but encodedSpace has {size}"
            )
        direction = -1 if flagged(head, REVERSE) else 1
        # Writers leave the centre at 0, or count that of a reversed echo from either end.
        for first, length in ((0, count), (int(head["discard_pre"]), len(kept))):
            if length == size and centre in (0, first + size // 2):
                return (kept - first) if direction == 1 else size - 1 - (kept - first)
        return (size // 2 + direction * (kept - centre)) % size

    def whitening(self, coils: int) -> np.ndarray | None:
        """The inverse root of the noise scan's covariance, scaled to keep the image's units."""
        chosen = np.flatnonzero(flagged(self.heads, NOISE))
        if coils == 1 or not len(chosen):
            return None
        covariance, count = np.zeros((coils, coils), complex), 0
        for _, _, values, _ in self.each(chosen[self.heads["active_channels"][chosen] == coils]):
            noise = values.astype(complex)
            covariance, count = covariance + noise @ noise.conj().T, count + noise.shape[1]
        live = np.flatnonzero(covariance.diagonal().real > 0)  # a dead channel is left out
        part = np.ix_(live, live)
        usable = count > 2 * coils and len(live) and np.isfinite(covariance).all()
        if not usable or np.linalg.matrix_rank(covariance[part], rtol=1e-7) < len(live):
            warnings.warn(
                f"{self.path}: its noise scan does not give the covariance of its {coils} coils, "
                "so they are not whitened",
                stacklevel=2,
            )
            return None
        variances, modes = np.linalg.eigh(covariance[part])
        matrix = np.zeros((coils, coils), np.complex64)
        matrix[part] = modes / np.sqrt(variances * (1 / variances).mean()) @ modes.conj().T
        return matrix

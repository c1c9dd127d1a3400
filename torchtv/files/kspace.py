"""k-space, read a slice at a time: BART, ISMRMRD, fastMRI and plain arrays."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import torch
from torch import Tensor

from torchtv._checks import check_finite
from torchtv._memory import check_entries
from torchtv.files.access import FileError, reading
from torchtv.files.arrays import read_dense, split_source
from torchtv.files.cfl import cfl_path, read_cfl
from torchtv.files.trajectories import in_plane

_MOST_COILS = 128
#: ISMRMRD's flags, counted from 1, of noise, navigator, phase-correction, feedback and dummy scans.
_NOT_IMAGING = sum(1 << (flag - 1) for flag in (19, 23, 24, 26, 27, 28, 29))


class KSpace(NamedTuple):
    slices: int
    #: (coils, H, W), or (coils, *samples) along a trajectory.
    read: Callable[[int], Any]
    layout: str
    #: The rows of the image to keep, where the readout is oversampled.
    rows: int | None = None
    #: A slice's `(*samples, 2)` and the image's shape, if the file holds them.
    trajectory: Callable[[int], Tensor] | None = None
    shape: tuple[int, int] | None = None


@contextlib.contextmanager
def open_kspace(
    source: str, coil_axis: int | None, samples: tuple[int, ...] | None = None
) -> Iterator[KSpace]:
    """`samples` is the shape of a trajectory that another file holds."""
    import h5py

    path, name = split_source(source)
    path = cfl_path(path) or path
    with contextlib.ExitStack() as files:
        with reading(path, "k-space"):
            scan = None
            if cfl_path(path):
                scan = _bart(path)
            elif name is None and path.suffix.lower() != ".mat" and h5py.is_hdf5(path):
                file = files.enter_context(h5py.File(path, "r"))
                if "dataset/xml" in file:
                    scan = _ismrmrd(path, file["dataset"], samples is not None)
                elif (
                    "kspace" in file
                    and coil_axis is None
                    and file["kspace"].ndim > 2
                    and not samples
                ):
                    scan = _fastmri(file)
        scan = scan or (
            _scattered(source, coil_axis, samples) if samples else _array(source, coil_axis)
        )
        raw = scan.read

        def read(index: int) -> Tensor:
            with reading(path, "k-space"):
                k = torch.from_numpy(np.array(raw(index), order="C"))
                if not k.is_complex():
                    raise FileError(path, "is real, but k-space is complex; has it lost its phase?")
            check_finite(k, f"slice {index} of {path}")
            if samples and k[0].squeeze().shape == samples[::-1] != samples:
                k = k.reshape(len(k), *samples[::-1]).permute(0, *range(len(samples), 0, -1))
            if samples and k[0].numel() != math.prod(samples):
                raise FileError(
                    path,
                    f"has {tuple(k.shape[1:])} samples a coil, but the trajectory has {samples}",
                )
            return k.to(torch.complex64)

        yield scan._replace(read=read)


def _bart(path: Path) -> KSpace:
    data = read_cfl(path)
    plane = [size for size in data.shape[:3] if size > 1]
    if len(plane) > 2 or (len(plane) < 2 and data.shape[0] > 1):
        raise FileError(
            path,
            f"has {'x'.join(map(str, data.shape[:3]))} samples; only 2-D k-space is read, so "
            "transform a volume along its readout first, and move that axis to 13",
        )
    check_entries(data.shape[:4], math.prod(data.shape[:4]), 8)
    stack = data.reshape((*[1] * (2 - len(plane)), *plane, data.shape[3], -1), order="F")
    return KSpace(stack.shape[3], lambda k: np.moveaxis(stack[..., k], 2, 0), "BART")


def _fastmri(file: Any) -> KSpace:
    data = file["kspace"]
    check_entries(data.shape[1:], math.prod(data.shape[1:]), 8)
    rows = (
        _size(file["ismrmrd_header"][()], "reconSpace", "x") if "ismrmrd_header" in file else None
    )
    return KSpace(len(data), lambda k: data[k].reshape(-1, *data.shape[-2:]), "fastMRI", rows)


def _ismrmrd(path: Path, group: Any, has_trajectory: bool) -> KSpace:
    xml, data = group["xml"][0], group["data"]
    if _size(xml, "encodedSpace", "z") > 1:
        raise FileError(path, "holds a 3-D scan; only 2-D slices are read")
    heads = data.fields("head")[:]
    imaging = np.flatnonzero(heads["flags"] & np.uint64(_NOT_IMAGING) == 0)
    counters = np.stack(
        [heads["idx"][k][imaging] for k in ("repetition", "contrast", "phase", "set", "slice")], 1
    )
    _, owners = np.unique(counters, axis=0, return_inverse=True)
    if (kind := ElementTree.fromstring(xml).findtext(".//{*}trajectory")) != "cartesian":
        if not (has_trajectory or heads["trajectory_dimensions"][imaging].all()):
            raise FileError(
                path, f"has a {kind} trajectory that it does not store; pass --trajectory"
            )
        return _readouts(
            path, xml, lambda k: data[imaging[owners.ravel() == k]], int(owners.max()) + 1
        )
    shape = (int(heads["active_channels"].max()), *(_size(xml, "encodedSpace", k) for k in "xy"))
    check_entries(shape, math.prod(shape), 8)
    middle = ElementTree.fromstring(xml).findtext(".//{*}kspace_encoding_step_1/{*}center")

    def read(index: int) -> np.ndarray:
        total, counts = np.zeros(shape, np.complex64), np.zeros(shape[1:], np.float32)
        for row in data[imaging[owners.ravel() == index]]:
            head, samples = row["head"], int(row["head"]["number_of_samples"])
            line = int(head["idx"]["kspace_encode_step_1"]) + (
                shape[2] // 2 - int(middle) if middle else 0
            )
            first = 0 if samples == shape[1] else shape[1] // 2 - int(head["center_sample"])
            total[:, first : first + samples, line] += (
                row["data"].view(np.complex64).reshape(-1, samples)
            )
            counts[first : first + samples, line] += 1
        return total / counts.clip(1)

    return KSpace(int(owners.max()) + 1, read, "ISMRMRD", _size(xml, "reconSpace", "x"))


def _readouts(path: Path, xml: Any, rows: Callable[[int], Any], slices: int) -> KSpace:
    def read(index: int) -> np.ndarray:
        lines = [
            row["data"].view(np.complex64).reshape(-1, row["head"]["number_of_samples"])
            for row in rows(index)
        ]
        return np.stack(lines, 1)

    def trajectory(index: int) -> Tensor:
        with reading(path, "a trajectory"):
            k = np.stack(
                [x["traj"].reshape(x["head"]["number_of_samples"], -1) for x in rows(index)]
            )
        return in_plane(torch.from_numpy(k[..., :2]), path)  # a 2-D scan's third column is a weight

    shape = _size(xml, "reconSpace", "x"), _size(xml, "reconSpace", "y")
    return KSpace(slices, read, "ISMRMRD", None, trajectory, shape)


def _scattered(source: str, coil_axis: int | None, samples: tuple[int, ...]) -> KSpace:
    """The axes beside the trajectory's hold the slices and then the coils, or just the coils."""
    count = math.prod(samples)
    k = read_dense(
        source, lambda s: bool(s) and math.prod(s) % count == 0, f"{count} samples a coil"
    ).numpy()
    axes = list(range(k.ndim))
    runs = [axes[i:j] for i in axes[::-1] for j in range(i + 1, k.ndim + 1)]
    own = next(
        (
            run
            for run in runs
            if math.prod(k.shape[a] for a in run) == count and coil_axis not in run
        ),
        None,
    )
    if own is None:
        raise FileError(source, f"has shape {k.shape}, but the trajectory has {samples} samples")
    rest = [axis for axis in axes if axis not in own]
    if coil_axis is None:
        coil_axis = (rest[0] if own[0] == 0 else own[0] - 1) if rest else None
    coils = [axis for axis in rest if coil_axis in (axis, axis - k.ndim)]
    stack = k.transpose([axis for axis in rest if axis not in coils] + coils + own)
    stack = stack.reshape(-1, k.shape[coils[0]] if coils else 1, *stack.shape[-len(own) :])
    return KSpace(
        len(stack), lambda index: stack[index], f"coils on axis {coils[0]}" if coils else "one coil"
    )


def _size(xml: Any, space: str, axis: str) -> int:
    return int(
        ElementTree.fromstring(xml).findtext(f".//{{*}}{space}/{{*}}matrixSize/{{*}}{axis}") or 1
    )


def _array(source: str, coil_axis: int | None) -> KSpace:
    """The longer pair of axes is the plane. The coils lie beside it, and slices beyond."""
    k = read_dense(source, lambda s: 2 <= len(s) <= 4 and sorted(s)[-2] >= 8, "k-space").numpy()
    if k.ndim == 2:
        return KSpace(1, lambda _: k[None], "one coil")
    if coil_axis is None:
        plane_first = min(k.shape[:2]) > min(k.shape[-2:])
        coil_axis = 2 if plane_first else k.ndim - 3
    if not -k.ndim <= coil_axis < k.ndim or k.shape[coil_axis] > _MOST_COILS:
        raise FileError(
            source, f"has shape {k.shape}, with no coils on axis {coil_axis}; pass --coil-axis"
        )
    stack = np.moveaxis(k, coil_axis, 0)[:, None] if k.ndim == 3 else np.moveaxis(k, coil_axis, 0)
    if stack.shape[1] > stack.shape[3]:
        stack = np.moveaxis(stack, 3, 1)
    return KSpace(
        stack.shape[1], lambda index: stack[:, index], f"coils on axis {coil_axis % k.ndim}"
    )

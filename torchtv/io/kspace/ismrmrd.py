"""ISMRMRD files: which readouts make which image."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv.common.files import FileError, reading
from torchtv.common.memory import check_entries
from torchtv.io.kspace.header import Encoding, KSpace, encodings
from torchtv.io.kspace.readouts import (
    AUXILIARY,
    CALIBRATION,
    CALIBRATION_AND_IMAGING,
    COMPRESSED,
    NOISE,
    Readouts,
    flagged,
)
from torchtv.io.lab import in_plane

#: The counters that tell images apart, slowest first, and those that tell an image's readouts.
_IMAGE = ("repetition", "contrast", "phase", "set", "slice")
_LINE = ("kspace_encode_step_1", "kspace_encode_step_2")


def open_ismrmrd(path: Path, group: Any, has_trajectory: bool) -> KSpace:
    spaces, readouts = encodings(group["xml"][0]), Readouts(path, group["data"])
    heads = readouts.heads
    imaging, reference = _imaging_and_calibration(path, heads, spaces)
    encoding = spaces[heads["encoding_space_ref"][imaging[0]]]
    _refuse_what_is_not_honoured(path, heads[imaging], encoding)
    images, gap = _stacked(path, heads, imaging)
    coils, space = int(heads["active_channels"][imaging[0]]), encoding.recon_space()
    if gap and space.voxel and len(space.matrix) == 2:
        space = space._replace(voxel=(*space.voxel[:2], gap))
    space = space._replace(placement=_placement(heads[[rows[0] for rows in images]]))
    shape = encoding.encoded.matrix[: len(space.matrix)]
    scan = KSpace(
        len(images),
        lambda index: readouts.gridded(images[index], encoding, shape),
        "ISMRMRD",
        space,
        whitening=readouts.whitening(coils),
        centered=True,
    )
    if encoding.trajectory != "cartesian":
        if not (has_trajectory or (heads["trajectory_dimensions"][imaging] > 1).all()):
            raise FileError(
                path,
                f"has a {encoding.trajectory} trajectory that it does not store; pass --trajectory",
            )
        return _along_trajectory(scan, readouts, images, encoding)
    check_entries((coils, *shape), coils * math.prod(shape), 8)
    if not len(reference):
        return scan
    own = spaces[heads["encoding_space_ref"][reference[0]]]
    same_view = np.allclose(own.encoded.field_of_view[:2], encoding.encoded.field_of_view[:2], 0.01)
    if not same_view or (heads["active_channels"][reference] != coils).any():
        raise FileError(path, "has a calibration scan with another field of view or other coils")
    lines = _calibration_of(path, heads, reference)
    return scan._replace(calibration=lambda k: readouts.gridded(lines(images[k][0]), own, shape))


def _placement(firsts: np.ndarray) -> np.ndarray | None:
    """Writers that know no orientation leave zeros, and slices that differ in it form no volume."""
    axes = np.stack([firsts[name] for name in ("read_dir", "phase_dir", "slice_dir")], 1)
    is_stated = np.allclose(axes[0] @ axes[0].T, np.eye(3), atol=1e-3)
    if not (is_stated and np.allclose(axes, axes[0], atol=1e-3)):
        return None
    return np.vstack([axes[0], firsts["position"][0]]).astype(float)


def _counters(heads: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    return np.column_stack([heads["idx"][name] for name in names])


def _distinct(heads: np.ndarray, names: tuple[str, ...]) -> int:
    return len(np.unique(_counters(heads, names), axis=0))


def _groups(heads: np.ndarray, chosen: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
    keys, owners = np.unique(_counters(heads[chosen], _IMAGE), axis=0, return_inverse=True)
    ends = np.bincount(owners.ravel()).cumsum()
    parts = np.split(chosen[owners.ravel().argsort(kind="stable")], ends[:-1])
    return dict(zip(map(tuple, keys.tolist()), parts))


def _imaging_and_calibration(
    path: Path, heads: np.ndarray, spaces: list[Encoding]
) -> tuple[np.ndarray, np.ndarray]:
    """Calibration lines are image data, unless they come from a scan of their own."""
    if flagged(heads, *COMPRESSED).any():
        raise FileError(path, "has compressed readouts (ACQ_COMPRESSION); decompress them first")
    used = ~flagged(heads, NOISE, *AUXILIARY)
    only = used & flagged(heads, CALIBRATION) & ~flagged(heads, CALIBRATION_AND_IMAGING)
    if not (rest := used & ~only).any():
        raise FileError(path, "holds no image data, only noise, calibration or other readouts")
    numbers = heads["encoding_space_ref"]
    if numbers[used].max() >= len(spaces):
        raise FileError(path, "has an encoding_space_ref that its header does not describe")
    mode, lines = spaces[numbers[rest][0]].calibration_mode, ("slice", *_LINE)
    repeats = _distinct(heads[used], lines) < sum(_distinct(heads[x], lines) for x in (only, rest))
    separate = mode in ("separate", "external") or len(set(numbers[used])) > 1
    if separate or (repeats and mode not in ("embedded", "interleaved")):
        return np.flatnonzero(rest), np.flatnonzero(only)
    return np.flatnonzero(used), np.zeros(0, int)


def _refuse_what_is_not_honoured(path: Path, heads: np.ndarray, encoding: Encoding) -> None:
    for field in ("encoding_space_ref", "active_channels", "channel_mask"):
        if (heads[field] != heads[field][0]).any():
            raise FileError(path, f"has image readouts that differ in {field}; save them apart")
    is_volume, known = encoding.encoded.matrix[2] > 1, (*_IMAGE, *_LINE, "average", "segment")
    faults = {
        "has multiband slices, which are not separated": encoding.multiband > 1,
        "has a 3-D trajectory; reconstruct it with operators.NUFFT": (
            is_volume and encoding.trajectory != "cartesian"
        ),
        "has several values of kspace_encode_step_2, but an encodedSpace one partition deep": (
            not is_volume and _distinct(heads, _LINE[1:]) > 1
        ),
        "has lines that only their user counters tell apart; save them apart": (
            encoding.trajectory == "cartesian"
            and _distinct(heads, (*known, "user")) > _distinct(heads, known)
        ),
    }
    for fault, found in faults.items():
        if found:
            raise FileError(path, fault)


def _stacked(path: Path, heads: np.ndarray, imaging: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Each image's readouts, with slices in the order of their positions; and their distance."""
    groups = _groups(heads, imaging)
    firsts = heads[[rows[0] for rows in groups.values()]]
    axes = np.hstack([firsts[name] for name in ("read_dir", "phase_dir", "slice_dir")])
    if not np.allclose(axes, axes[0], atol=1e-3):
        warnings.warn(
            f"{path}: its slices differ in orientation, so they are stacked by their counter and "
            "form no volume",
            stacklevel=2,
        )
        return list(groups.values()), 0.0
    depths = (firsts["position"] @ firsts["slice_dir"][0]).round(2)
    order = sorted(zip(groups, depths), key=lambda pair: (pair[0][:-1], pair[1], pair[0][-1]))
    gaps = np.diff(np.unique(depths))
    return [groups[key] for key, _ in order], float(np.median(gaps)) if len(gaps) else 0.0


def _calibration_of(path: Path, heads: np.ndarray, reference: np.ndarray) -> Callable[[int], Any]:
    """From a readout to the calibration with its counters, or else the first of its slice."""
    groups = _groups(heads, reference)
    by_slice = {key[-1]: rows for key, rows in reversed(groups.items())}

    def lines(readout: int) -> np.ndarray:
        key = tuple(int(heads["idx"][name][readout]) for name in _IMAGE)
        if key[-1] not in by_slice:
            raise FileError(path, f"has no calibration scan for slice {key[-1]}; pass --coils")
        return groups.get(key, by_slice[key[-1]])

    return lines


def _along_trajectory(
    scan: KSpace, readouts: Readouts, images: list[np.ndarray], encoding: Encoding
) -> KSpace:
    def read(index: int) -> np.ndarray:
        lines = [values for _, _, values, _ in readouts.each(images[index])]
        return np.stack(lines, 1) if len({x.shape for x in lines}) == 1 else np.hstack(lines)

    def trajectory(index: int) -> Tensor:
        with reading(readouts.path, "a trajectory"):  # a 2-D scan's third column is a weight
            k = np.vstack([points[:, :2] for *_, points in readouts.each(images[index])])
        return in_plane(torch.from_numpy(k), readouts.path)

    # Writers often put the counts of samples and spokes in encodedSpace, which then says nothing.
    pixel, matrix = encoding.encoded.voxel, encoding.recon.matrix[:2]
    assert scan.space is not None
    kept = scan.space.kept if pixel and math.isclose(*pixel[:2], rel_tol=0.01) else matrix
    space = scan.space._replace(kept=kept, matrix=matrix)
    return scan._replace(read=read, space=space, trajectory=trajectory, shape=(kept[0], kept[1]))

"""NeXus files: NXtomo, and others whose detector has an `image_key`."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchtv.common.files import FileError, mark_as_input
from torchtv.io.scans.record import DatasetRows, RawScan, Rows, in_radians, text_of

_KEYS = {"data": 0, "flat": 1, "dark": 2}  # 3 marks a frame as invalid, and −1 one for alignment
_STEADY = 0.2  # of a cell, from end to end; it widens a cell's blur by at most 6%
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9}
_METRES |= dict.fromkeys(("um", "µm", "μm", "micron", "microns"), 1e-6)


def open_nexus(path: Path, file: Any, files: contextlib.ExitStack) -> RawScan:
    entry, detector = _detector(path, file)
    stack = detector.get("data")
    if stack is None or stack.ndim != 3:
        raise FileError(path, f"has no {detector.name}/data of frames; is a linked file missing?")
    every_frame = DatasetRows(stack, files)
    count, read = every_frame.shape[0], functools.lru_cache(1)(every_frame)
    key = detector.get("image_key_control", detector["image_key"])
    if key.shape != (count,):
        raise FileError(path, f"has {count} frames but an image_key of shape {key.shape}")
    chosen = {name: key[()] == value for name, value in _KEYS.items()}
    if not (views := chosen["data"]).any():
        raise FileError(path, "has no projections: its image_key is nowhere 0")
    for name in ("sample/x_translation", "sample/y_translation", "sample/z_translation"):
        if (
            (moves := entry.get(name))
            and moves.shape == (count,)
            and _wanders(moves, views, detector)
        ):
            raise FileError(path, f"has a {name} that changes between views, which is not applied")
    theta = _angles(path, entry, stack, count)
    mark_as_input(theta.file.filename)
    unit = text_of(theta.attrs.get("units", ""))
    angles = in_radians(path, theta[()][views], int(views.sum()), unit)

    def rows(frames: np.ndarray) -> Rows:
        return lambda row: read(row)[frames]

    parts = {name: rows(frames) for name, frames in chosen.items() if frames.any()}
    beam = _beam(entry, read, chosen) if "flat" in parts else None
    return RawScan((len(angles), *every_frame.shape[1:]), parts, angles, beam=beam)


def _beam(entry: Any, read: Rows, chosen: dict[str, np.ndarray]) -> Rows | None:
    """By the monitor, or else in a straight line between the series of flat fields."""
    views, flats = (np.flatnonzero(chosen[name]) for name in ("data", "flat"))
    monitor = entry.get("control/data")
    if monitor is not None and monitor.shape == chosen["data"].shape:
        levels = monitor[()].astype(np.float64)
        used = levels[np.r_[views, flats]]
        if np.isfinite(used).all() and (used > 0).all() and np.ptp(used):
            return lambda row: levels[views] / levels[flats].mean()
    series = np.split(flats, np.flatnonzero(np.diff(np.searchsorted(views, flats))) + 1)
    if len(series) == 1:
        return None

    def beam(row: int) -> np.ndarray:
        levels = read(row).mean(1, np.float64)
        levels -= levels[chosen["dark"]].mean() if chosen["dark"].any() else 0
        known = np.interp(views, [x.mean() for x in series], [levels[x].mean() for x in series])
        return known / levels[flats].mean() if (known > 0).all() else np.ones_like(known)

    return beam


def _wanders(moves: Any, views: np.ndarray, detector: Any) -> bool:
    """Whether the stage moves by more than a small part of a cell; any move, if that is unknown."""
    span, cell = float(np.ptp(moves[()][views])), detector.get("x_pixel_size")
    if not span or cell is None:
        return bool(span)
    own, cells = (text_of(x.attrs.get("units", x.attrs.get("unit", ""))) for x in (moves, cell))
    if own != cells and not {own, cells} <= set(_METRES):
        return True
    ratio = 1 if own == cells else _METRES[own] / _METRES[cells]
    return not span * ratio <= _STEADY * float(np.min(cell[()]))


def _groups(parent: Any) -> Iterator[Any]:
    """Broken links are common, and are passed over."""
    return (child for child in map(parent.get, parent) if hasattr(child, "keys"))


def _detector(path: Path, file: Any) -> tuple[Any, Any]:
    entries = [x for top in _groups(file) for x in (top, *_groups(top)) if "instrument" in x]
    found = [(x, part) for x in entries for part in _groups(x["instrument"]) if "image_key" in part]
    declared = [
        x for x in found if "definition" in x[0] and "tomo" in text_of(x[0]["definition"][()])
    ]
    found = [x for x in declared or found if x[1].get("data") is not None] or found[:1]
    if not found:
        raise FileError(path, "has no exchange/data, and no NeXus detector with an image_key")
    if len({detector.get("data") for _, detector in found}) > 1:
        names = ", ".join(detector.name for _, detector in found)
        raise FileError(path, f"holds several scans ({names}); save them apart")
    return found[0]


def _angles(path: Path, entry: Any, stack: Any, count: int) -> Any:
    """NXtomo's `rotation_angle`, or else the angle that is plotted beside the frames."""
    found = [entry.get("sample/rotation_angle"), entry.get("data/rotation_angle")]
    for group in _groups(entry):
        if group.get("data") == stack:
            found += [group.get(name) for name in group if re.search("theta|angle|rot", name)]
    for angles in found:
        if angles is not None and angles.shape == (count,):
            return angles
    raise FileError(
        path, f"has no rotation_angle for its {count} frames; is a linked file missing?"
    )

"""Data Exchange files."""

import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchtv.common.files import FileError
from torchtv.io.scans.record import DatasetRows, RawScan, Rows, in_radians, text_of


def open_exchange(path: Path, group: Any, files: contextlib.ExitStack) -> RawScan:
    if "data" not in group or group["data"].ndim != 3:
        raise FileError(path, "has no exchange/data of angles x rows x detectors")
    order, angle_name = _axes(path, group["data"])
    data = DatasetRows(group["data"], files, order)
    rows: dict[str, Rows] = {"data": data}
    for key, name in (("flat", "data_white"), ("dark", "data_dark")):
        if name in group and group[name].size:
            rows[key] = _field(path, group[name], files, data.shape)
    views = data.shape[0]
    for name in {"data_shift_x", "data_shift_y"} & set(group):
        if group[name].size > views or np.any(group[name][()]):
            raise FileError(path, f"has {name}, which is not applied; align the projections first")
    theta = group.get(angle_name, group.get("theta"))
    if theta is None:  # as the format's own reader has it
        angles = torch.linspace(0, math.pi, views, dtype=torch.float64)
    else:
        angles = in_radians(path, theta, views, text_of(theta.attrs.get("units", "")))
    units, description = (text_of(group["data"].attrs.get(x, "")) for x in ("units", "description"))
    transmitted = "transmission" in (units, description)
    quantity = "counts" if "count" in units else "transmission" if transmitted else ""
    return RawScan(data.shape, rows, angles, quantity)


def _axes(path: Path, dataset: Any) -> tuple[tuple[int, ...], str]:
    """Those of the frames, the rows and the cells; and the name of the first."""
    text = text_of(dataset.attrs.get("axes", "theta:y:x"))
    names = [name.strip() for name in text.replace(",", ":").split(":")]
    others = [name for name in names if name not in ("x", "y")]
    if len(names) != 3 or len(set(names)) != 3 or len(others) != 1 or "energy" in others:
        raise FileError(path, f"has axes={text!r} in {dataset.name}; expected theta, y and x")
    return tuple(names.index(name) for name in (others[0], "y", "x")), others[0]


def _field(path: Path, dataset: Any, files: contextlib.ExitStack, scan: tuple[int, ...]) -> Rows:
    if dataset.shape == scan[1:]:
        return lambda row: dataset[row : row + 1]
    field = DatasetRows(dataset, files, _axes(path, dataset)[0]) if dataset.ndim == 3 else None
    if field is None or field.shape[1:] != scan[1:]:
        raise FileError(
            path,
            f"has a flat or dark field of shape {dataset.shape}, for projections of {scan[1:]}",
        )
    return field

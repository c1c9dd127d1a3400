"""Where the samples of non-Cartesian k-space lie."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv.common.checks import check_finite
from torchtv.files.access import FileError, reading
from torchtv.files.arrays import read_dense, split_source
from torchtv.files.cfl import cfl_path, read_cfl


def read_trajectory(source: str) -> Tensor:
    """`(*samples, 2)` in the file's units, from BART's layout, kx + i ky, or pairs on an axis."""
    path = cfl_path(split_source(source)[0])
    if path is None:
        k = read_dense(source, lambda shape: 1 <= len(shape) <= 4, "a trajectory").squeeze()
        k = torch.view_as_real(k) if k.is_complex() and k.imag.any() else k.real
    else:
        with reading(path, "a trajectory"):
            k = torch.from_numpy(np.array(read_cfl(path).real.squeeze(), order="C")).movedim(0, -1)
        check_finite(k, f"the trajectory in {path}")
    if k.ndim > 1 and k.shape[-1] not in (2, 3):
        k = k.movedim(0, -1)
    return in_plane(k, source)


def in_plane(k: Tensor, source: Any) -> Tensor:
    if k.ndim < 2 or k.shape[-1] not in (2, 3):
        raise FileError(
            source, f"has shape {tuple(k.shape)}; a trajectory has two coordinates on an outer axis"
        )
    if k.shape[-1] == 3 and k[..., 2].any():
        raise FileError(source, "holds a 3-D trajectory; reconstruct it with operators.NUFFT")
    return k[..., :2].float()

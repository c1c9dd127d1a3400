"""k-space, read an image at a time: BART, ISMRMRD, fastMRI and plain arrays."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv.common.checks import check_finite
from torchtv.common.files import FileError, reading
from torchtv.io.arrays import split_source
from torchtv.io.cfl import cfl_path
from torchtv.io.kspace import plain
from torchtv.io.kspace.fastmri import open_fastmri
from torchtv.io.kspace.header import KSpace
from torchtv.io.kspace.ismrmrd import open_ismrmrd
from torchtv.io.kspace.plain import open_bart


@contextlib.contextmanager
def open_kspace(
    source: str,
    coil_axis: int | None,
    samples: tuple[int, ...] | None = None,
    volume: bool = False,
) -> Iterator[KSpace]:
    """`samples` is the shape of a trajectory that another file holds; `volume` is for arrays."""
    import h5py

    path, name = split_source(source)
    path = cfl_path(path) or path
    with contextlib.ExitStack() as files:
        with reading(path, "k-space"):
            scan = None
            if cfl_path(path):
                scan = open_bart(path)
            elif name is None and path.suffix.lower() != ".mat" and h5py.is_hdf5(path):
                file = files.enter_context(h5py.File(path, "r"))
                told = coil_axis is not None or samples or volume
                if "dataset/xml" in file:
                    scan = open_ismrmrd(path, file["dataset"], samples is not None)
                elif "kspace" in file and file["kspace"].ndim > 2 and not told:
                    scan = open_fastmri(path, file)
        if scan is None and samples:
            scan = plain.along_trajectory(source, coil_axis, samples)
        scan = scan or plain.on_grid(source, coil_axis, volume)
        calibration = scan.calibration and _checked(scan.calibration, path, None)
        yield scan._replace(read=_checked(scan.read, path, samples), calibration=calibration)


def _checked(
    raw: Callable[[int], Any], path: Path, samples: tuple[int, ...] | None
) -> Callable[[int], Tensor]:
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
                path, f"has {tuple(k.shape[1:])} samples a coil, but the trajectory has {samples}"
            )
        return k.to(torch.complex64)

    return read


def maps_for(index: int, scan: KSpace, maps: KSpace) -> Tensor:
    """The coil maps of one image. They repeat along the axes on which they have one entry."""
    if scan.axes and maps.axes:
        if any(theirs not in (1, ours) for ours, theirs in zip(scan.axes, maps.axes)):
            raise ValueError(
                f"from BART's axis 4 on, --coils has sizes {maps.axes} but k-space has {scan.axes}"
            )
        place = np.unravel_index(index, scan.axes, "F")
        return maps.read(int(np.ravel_multi_index(place, maps.axes, "clip", "F")))
    if scan.slices % maps.slices:
        raise ValueError(f"--coils has {maps.slices} slices, but k-space has {scan.slices}")
    return maps.read(index % maps.slices)

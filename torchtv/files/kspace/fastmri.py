"""fastMRI's HDF5 files."""

import math
from pathlib import Path
from typing import Any

from torchtv.common.memory import check_entries
from torchtv.files.access import FileError
from torchtv.files.kspace.header import KSpace, ReconSpace, encodings


def open_fastmri(path: Path, file: Any) -> KSpace:
    """Its reference reader crops to the recon matrix, and never resamples."""
    data = file["kspace"]
    if data.ndim > 4:
        raise FileError(path, f"has kspace of shape {data.shape}, not slices x coils x H x W")
    check_entries(data.shape[1:], math.prod(data.shape[1:]), 8)
    plane = data.shape[-2:]
    matrix, voxel = plane, None
    for encoding in encodings(file["ismrmrd_header"][()])[:1] if "ismrmrd_header" in file else ():
        matrix = tuple(n if n > 1 else own for n, own in zip(encoding.recon.matrix, plane))
        voxel = encoding.recon.voxel
    for target in {"reconstruction_rss", "reconstruction_esc"} & set(file):
        matrix = file[target].shape[-2:]
    kept = tuple(map(min, matrix, plane))
    mask = file.get("mask")
    if mask is not None and mask.shape not in (plane[1:], plane):
        raise FileError(path, f"has a mask of shape {mask.shape} for k-space of {plane}")
    sampled = True if mask is None else mask[()] != 0

    def read(index: int) -> Any:
        return data[index].reshape(-1, *plane) * sampled

    return KSpace(len(data), read, "fastMRI", ReconSpace(kept, kept, voxel))

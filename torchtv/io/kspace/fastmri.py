"""fastMRI's HDF5 files."""

import math
from pathlib import Path
from typing import Any

import torch

from torchtv.common.files import FileError, reading
from torchtv.common.memory import check_entries
from torchtv.io.kspace.header import KSpace, ReconSpace, Space, encodings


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
        voxel = encoding.recon.voxel  # reconSpace may be the scanner's interpolated grid
        if acquired := Space((*plane, 1), encoding.encoded.field_of_view).voxel:
            voxel = *acquired[:2], (voxel or acquired)[2]
    # A single-coil file has both, and the first is its coil's own.
    target: Any = next(
        (file[x] for x in ("reconstruction_esc", "reconstruction_rss") if x in file), None
    )
    if target is not None:
        check_entries(target.shape[1:], math.prod(target.shape[1:]), 4)
        matrix = target.shape[-2:]
    kept = tuple(map(min, matrix, plane))
    mask = file.get("mask")
    if mask is not None and mask.shape not in (plane[1:], plane):
        raise FileError(path, f"has a mask of shape {mask.shape} for k-space of {plane}")
    sampled = True if mask is None else mask[()] != 0

    def read(index: int) -> Any:
        return data[index].reshape(-1, *plane) * sampled

    def reference(index: int) -> Any:
        starts = ((size - n) // 2 for size, n in zip(matrix, kept))
        with reading(path, "k-space"):
            image = torch.from_numpy(target[index].astype("f4"))
        return image[tuple(slice(start, start + n) for start, n in zip(starts, kept))]

    scan = KSpace(len(data), read, "fastMRI", ReconSpace(kept, kept, voxel, rounds_down=True))
    return scan if target is None else scan._replace(reference=reference)

"""Write a result slice by slice, so that memory holds only one."""

import gzip
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import tifffile
from torch import Tensor
from tqdm import tqdm

from torchtv.common.files import FileError, check_not_an_input, writing
from torchtv.io.cfl import write_cfl
from torchtv.io.images import Picture, check_output, write_image


def write_slices(
    output: Path,
    indices: Sequence[int],
    solve: Callable[[int], Tensor],
    rank: int,
    ranks: int,
    voxel: tuple[float, ...] | None = None,
    bart_axes: tuple[int, ...] = (),
) -> None:
    """A path with a suffix gets one file, or numbered ones for PNG; any other is a folder of TIFFs.

    Ranks share numbered files, and a rerun into a folder skips the finished ones.
    """
    suffix = output.suffix.lower()
    if suffix == ".cfl":
        if rank == 0:
            write_cfl(output, (solve(index).numpy(force=True) for index in indices), bart_axes)
        return
    if output.name.lower().endswith((".nii", ".nii.gz")):
        if rank == 0:
            _write_nifti(output, len(indices), map(solve, indices), voxel)
        return
    if suffix:
        check_output(output)
    if suffix and (len(indices) == 1 or suffix != ".png"):
        if rank == 0:
            _write_stack(output, indices, solve)
        return
    for index in tqdm(indices[rank::ranks], unit="slice", position=rank, disable=None):
        path = (
            output.with_stem(f"{output.stem}_{index:04}") if suffix else output / f"{index:04}.tif"
        )
        check_not_an_input(path)  # or it would pass for a finished slice
        if suffix or not path.exists():
            write_image(path, Picture(solve(index), False))


def _write_nifti(
    output: Path, count: int, images: Iterator[Tensor], voxel: tuple[float, ...] | None
) -> None:
    """A volume (H, W, slices), with `voxel` in millimetres; NIfTI stores the first axis fastest.

    It claims no orientation, since the axes are the scan's own and not the patient's.
    """
    try:
        import nibabel
    except ImportError:
        raise FileError(output, 'needs NiBabel: pip install "torchtv[mri]"') from None
    first, header = next(images), nibabel.Nifti1Header()
    header.set_data_shape((*first.shape, count))
    if voxel:
        header.set_zooms(voxel)
        header.set_xyzt_units("mm")
    opener = gzip.open if output.suffix.lower() == ".gz" else open
    with writing(output) as temporary, opener(temporary, "wb") as file:
        header.write_to(file)
        for image in itertools.chain([first], images):
            file.write(image.numpy(force=True).astype(np.float32).tobytes("F"))


def _write_stack(output: Path, indices: Sequence[int], solve: Callable[[int], Tensor]) -> None:
    first = solve(indices[0])
    if len(indices) == 1:
        write_image(output, Picture(first, False))
        return
    start = first.numpy(force=True)
    shape = (len(indices), *start.shape)
    rest = tqdm(indices[1:], total=len(indices), initial=1, unit="slice", disable=None)
    images = (solve(index).numpy(force=True) for index in rest)
    with writing(output) as temporary, temporary.open("wb") as file:
        if output.suffix.lower() == ".npy":
            header = {"descr": start.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for image in itertools.chain([start], images):
                file.write(image.tobytes())
        else:
            large = start.nbytes * len(indices) > 2**32 - 2**25  # what a classic TIFF can address
            pages = itertools.chain([start], images)
            tifffile.imwrite(
                file, pages, shape=shape, dtype=start.dtype, bigtiff=large, photometric="minisblack"
            )

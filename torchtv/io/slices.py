"""Write a result slice by slice, so that memory holds only one."""

import gzip
import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import tifffile
import torch
from torch import Tensor
from tqdm import tqdm

from torchtv.common.files import FileError, check_not_an_input, remove_leftovers, writing
from torchtv.common.ranks import rank_and_count
from torchtv.io.cfl import write_cfl
from torchtv.io.images import Picture, check_output, write_image
from torchtv.io.ledger import is_finished, recording, set_aside


def write_slices(
    output: Path,
    indices: Sequence[int],
    solve: Callable[[int], Tensor],
    recipe: Callable[[], str],
    voxel: tuple[float, ...] | None = None,
    affine: np.ndarray | None = None,
    bart_axes: tuple[int, ...] = (),
) -> str | None:
    """A path with a suffix gets one file, or numbered PNGs; any other is a folder of TIFFs.

    Ranks share a folder. Returns what this rank did, in words.
    """
    suffix = output.suffix.lower()
    if not suffix or output.is_dir():
        return _write_folder(output, indices, solve, recipe())
    if rank_and_count()[0]:
        return None
    if suffix == ".cfl":
        write_cfl(output, (solve(index).numpy(force=True) for index in indices), bart_axes)
    elif output.name.lower().endswith((".nii", ".nii.gz")):
        _write_nifti(output, len(indices), map(solve, indices), voxel, affine)
    else:
        check_output(output)
        (_write_views if suffix == ".png" else _write_stack)(output, indices, solve)
    return f"wrote {output}"


def _write_folder(
    folder: Path, indices: Sequence[int], solve: Callable[[int], Tensor], recipe: str
) -> str:
    (rank, ranks), paths = rank_and_count(), {k: folder / f"{k:04}.tif" for k in indices}
    own = indices[rank::ranks]
    missing = [k for k in own if not is_finished(paths[k], recipe)]
    remove_leftovers(folder, {paths[k].name for k in own})
    moved = 0 if rank else set_aside(folder, recipe, {*paths.values()})
    for k in tqdm(missing, unit="slice", position=rank, disable=None):
        write_image(paths[k], Picture(solve(k), False), into=recording(paths[k], recipe))
    return (
        f"wrote {len(missing)} slices to {folder}; skipped {len(own) - len(missing)} that were "
        "finished" + f"; moved {moved} of another input or other options to earlier/" * bool(moved)
    )


def _write_views(output: Path, indices: Sequence[int], solve: Callable[[int], Tensor]) -> None:
    """White is the volume's maximum, so the slices wait in a temporary file."""
    names = [output.with_stem(f"{output.stem}_{k:04}") for k in indices]
    paths, black, white = names if len(names) > 1 else [output], 0.0, 0.0
    for path in paths:
        check_not_an_input(path)
    with tempfile.TemporaryFile() as waiting:
        for index in tqdm(indices, unit="slice", disable=None if len(paths) > 1 else True):
            np.save(waiting, image := solve(index).numpy(force=True))
            black, white = min(black, float(image.min())), max(white, float(image.max()))
        waiting.seek(0)
        for path in paths:
            view = (torch.from_numpy(np.load(waiting)) - black) / ((white - black) or 1)
            write_image(path, Picture(view, False), is_scaled=True)


def _write_nifti(
    output: Path,
    count: int,
    images: Iterator[Tensor],
    voxel: tuple[float, ...] | None,
    affine: np.ndarray | None,
) -> None:
    """A volume (H, W, slices); NIfTI stores the first axis fastest."""
    try:
        import nibabel
    except ImportError:
        raise FileError(output, 'needs NiBabel: pip install "torchtv[mri]"') from None
    first, header = next(images), nibabel.Nifti1Header()
    header.set_data_shape((*first.shape, count))
    if affine is not None:
        header.set_qform(affine, "scanner")
        header.set_sform(affine, "scanner")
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

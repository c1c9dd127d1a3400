"""A lab's own k-space, with its mask or its trajectory."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv import operators
from torchtv.common.checks import check_finite
from torchtv.common.files import FileError, reading
from torchtv.common.memory import check_pixels
from torchtv.io.arrays import read_dense, split_source
from torchtv.io.cfl import cfl_path, read_cfl
from torchtv.io.images import IMAGE_SUFFIXES, read_mask_picture
from torchtv.io.measurements import Measurements
from torchtv.io.text import NO_OPTION

_STRAY_ZEROS = 0.01  # of the samples; quantised data has a few
Reader = Callable[[str | Path], Measurements]


def kspace_reader(
    mask: str, coils: str | None, centered: bool, real: bool, decimal: str | None
) -> Reader:
    """Read the mask and the coil maps, and return a reader for k-space sampled with them."""
    pattern = read_mask(mask, decimal)
    shape = tuple(pattern.shape)
    middle = bool(pattern[shape[0] // 2, shape[1] // 2])
    if middle != centered and bool(pattern[0, 0]) == centered:
        fix = "has its zero frequency in the middle; pass" if middle else "is not centred; drop"
        raise ValueError(f"{mask} misses the zero frequency, so it probably {fix} --centered")

    def stack(
        source: str | Path, fits: Callable[[tuple[int, ...]], bool], what: str
    ) -> torch.Tensor:
        """MATLAB keeps the image axes first, (H, W, coils); they go last here."""

        def moved(found: tuple[int, ...]) -> tuple[int, ...]:
            return found if found[-2:] == shape else (*found[2:][::-1], *found[:2])

        array = read_dense(source, lambda found: fits(moved(found)), what, decimal, finite=False)
        if array.shape[-2:] == shape:
            return array
        return array.permute(*reversed(range(2, array.ndim)), 0, 1).contiguous()

    maps = None
    if coils is not None:
        maps = stack(
            coils, lambda s: s[1:] == shape, f"coil maps of shape (coils, {shape[0]}, {shape[1]})"
        )
    A = operators.Fourier(pattern, centered, real=real, coils=maps)
    wanted = shape if maps is None else tuple(maps.shape)

    def read(source: str | Path) -> Measurements:
        f = stack(source, lambda s: s[-len(wanted) :] == wanted, f"k-space of shape {wanted}")
        if not f.is_complex() and Path(source).suffix.lower() in IMAGE_SUFFIXES:
            raise FileError(
                source,
                "is a picture, but with --mask the source must be complex k-space; "
                "to fill in a picture's holes use torchtv inpaint",
            )
        if not f.is_complex():
            warnings.warn(
                f"{source} is real, but k-space is complex; has it lost its phase?", stacklevel=2
            )
        f = torch.where(pattern | f.isfinite(), f, 0)
        check_finite(f, f"the sampled data in {source}")
        _compare_zeros(source, f, pattern)
        return Measurements(f, A)

    return read


def read_mask(source: str | Path, decimal: str | None = NO_OPTION) -> torch.Tensor:
    if Path(source).suffix.lower() in IMAGE_SUFFIXES:
        if (pattern := read_mask_picture(Path(source))).ndim != 2:
            raise FileError(source, f"has {len(pattern)} pages; a mask is one picture")
        return pattern

    def vet(shape: tuple[int, ...]) -> None:
        check_pixels(shape, "--mask")

    return (
        read_dense(source, lambda s: len(s) == 2 and min(s) > 1, "a 2-D mask", decimal, vet=vet)
        != 0
    )


def _compare_zeros(source: str | Path, f: torch.Tensor, pattern: torch.Tensor) -> None:
    """Zero-filled k-space shows its own mask. A mask that only drops more of it is in order."""
    filled = (f != 0).reshape(-1, *pattern.shape).any(0)
    if filled.any() and (pattern & ~filled).sum() > _STRAY_ZEROS * pattern.sum():
        warnings.warn(
            f"the mask disagrees with the zeros of {source}: it samples "
            f"{float(pattern.float().mean()):.0%} of k-space, and {int((pattern & ~filled).sum())} "
            f"of those points hold no data ({float(filled.float().mean()):.0%} of all do); "
            "is it inverted, shifted, transposed or from another scan?",
            stacklevel=2,
        )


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

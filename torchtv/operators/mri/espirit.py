"""Coil sensitivities from the centre of k-space, by ESPIRiT (Uecker et al., 2014)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import check_count, check_finite
from torchtv.common.tensors import as_float

# BART's defaults.
_REGION, _KERNEL = 24, 6
_SIGNAL = 1e-3  # of the largest squared singular value
_SUPPORT = 0.8  # the eigenvalue below which a pixel holds no object
_LEAST_REGION = 8
_CHUNK = 2**22  # matrix entries that are decomposed at once
_MOST_MATRICES = 2**14  # cuSOLVER's batched solver is reported to fail near twice as many


def coil_maps(kspace: Any, centered: bool = True, sets: int = 1) -> Tensor:
    """Sensitivities for `Fourier`, from k-space `(..., coils, H, W)` with a fully sampled centre.

    Each pixel's maps have norm 1, or are zero outside the object. The result has the shape of
    `kspace`, or with more `sets` `(..., sets, coils, H, W)`, for `Fourier(..., sets=sets)`. An
    object that is larger than the field of view folds over, and needs two.

    >>> A = operators.Fourier(torch.ones(32, 32), True, coils=torch.ones(2, 32, 32))
    >>> operators.coil_maps(A(torchtv.phantom(32))).shape
    torch.Size([2, 32, 32])
    """
    kspace = as_float(kspace, "kspace").detach()
    check_count(sets, "sets")
    if kspace.ndim < 3 or not kspace.is_complex() or sets > kspace.shape[-3]:
        raise ValueError(
            f"kspace must be complex with shape (..., coils, H, W) and at least {sets} coils, "
            f"got {kspace.dtype} of shape {tuple(kspace.shape)}"
        )
    check_finite(kspace, "kspace")
    kspace = kspace if centered else torch.fft.fftshift(kspace, (-2, -1))
    maps = torch.stack([_slice_maps(k, sets) for k in kspace.reshape(-1, *kspace.shape[-3:])])
    maps = maps.view(*kspace.shape[:-3], *[sets] * (sets > 1), *kspace.shape[-3:])
    return maps if centered else torch.fft.ifftshift(maps, (-2, -1))


def calibration_region(sampled: Tensor) -> tuple[slice, slice] | None:
    """The fully sampled rectangle around the middle, grown a side at a time; None if too small."""
    sampled, middle = sampled.cpu(), [size // 2 for size in sampled.shape]
    ends = [[m, m + 1] for m in middle]
    for _ in range(_REGION):
        for axis, side, step in ((0, 0, -1), (1, 0, -1), (0, 1, 1), (1, 1, 1)):
            trial = [list(pair) for pair in ends]
            trial[axis][side] += step
            low, high = trial[axis]
            inside = low >= 0 and high <= sampled.shape[axis] and high - low <= _REGION
            if inside and sampled[slice(*trial[0]), slice(*trial[1])].all():
                ends = trial
    if min(high - low for low, high in ends) < _LEAST_REGION:
        return None
    return slice(*ends[0]), slice(*ends[1])


def _patches(centre: Tensor) -> tuple[Tensor, int]:
    """A row for each place of the kernel, and the kernel's side."""
    side = min(_KERNEL, min(centre.shape[1:]) // 2)
    patches = centre.unfold(1, side, 1).unfold(2, side, 1).permute(1, 2, 0, 3, 4)
    return patches.flatten(0, 1).flatten(1), side


def _slice_maps(kspace: Tensor, sets: int) -> Tensor:
    coils, height, width = kspace.shape
    if (region := calibration_region((kspace != 0).any(0))) is None:
        raise ValueError(
            f"kspace has no fully sampled centre of {_LEAST_REGION} x {_LEAST_REGION} points; "
            "check `centered`, or reconstruct each coil apart"
        )
    centre = kspace[:, region[0], region[1]]
    centre = centre / centre.abs().max()
    patches, side = _patches(centre)
    _, values, vectors = torch.linalg.svd(patches, full_matrices=False)
    signal = vectors[values.square() > _SIGNAL * values[0] ** 2]
    projector = (signal.mT @ signal.conj()).view(coils, side, side, coils, side, side) / side**2

    # Projecting every patch is a convolution, so in the image it is a small matrix at each pixel.
    def waves(size: int) -> Tensor:
        offsets = torch.arange(side, dtype=values.dtype, device=values.device)
        position = torch.arange(size, dtype=values.dtype, device=values.device) - size // 2
        angle = position[:, None, None] * (offsets[:, None] - offsets) * (2 * math.pi / size)
        return torch.polar(torch.ones_like(angle), angle)

    rows, across = torch.einsum("ypq,cprdqs->ycdrs", waves(height), projector), waves(width)
    reference = torch.linalg.svd(centre.flatten(1), full_matrices=False).U[:, 0]
    bands = []
    for band in rows.split(max(1, min(_CHUNK // coils**2, _MOST_MATRICES) // width)):
        values, vectors = torch.linalg.eigh(torch.einsum("xrs,ycdrs->yxcd", across, band))
        values, vectors = values[..., -sets:].flip(-1), vectors[..., -sets:].flip(-1)
        # An eigenvector's phase is arbitrary. That of the strongest virtual coil is smooth.
        phase = (reference.conj() @ vectors).sgn().conj()
        bands.append(vectors * (phase * (values > _SUPPORT))[..., None, :])
    return torch.cat(bands).permute(3, 2, 0, 1).contiguous()

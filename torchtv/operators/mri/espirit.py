"""Coil sensitivities from the centre of k-space, by ESPIRiT (Uecker et al., 2014)."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchtv.common.checks import check_count, check_finite
from torchtv.common.tensors import as_float

# BART's defaults.
_REGION, _KERNEL = 24, 6
_SIGNAL = 1e-3  # of the largest squared singular value
_SUPPORT = 0.8  # the eigenvalue below which a pixel holds no object
_LEAST_REGION = 8
_COARSE = 32  # three points for each of the kernel's lags, whatever the image's size
_POWER_STEPS, _SETTLED = 3, 1e-3
_RISE = 0.1  # that a value which is still settling may make
_SQUARINGS = 10  # the power 1,024 leaves 4e-5 of an eigenvalue that is 1% below the top
_CHUNK, _MOST_MATRICES = 2**20, 2**14  # entries and pixels in a band, which bound the memory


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


def calibration_region(sampled: Tensor, least: int = _LEAST_REGION) -> tuple[slice, slice] | None:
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
    if min(high - low for low, high in ends) < least:
        return None
    return slice(*ends[0]), slice(*ends[1])


def _patches(centre: Tensor) -> tuple[Tensor, int]:
    """A row for each place of the kernel, and the kernel's side."""
    side = min(_KERNEL, min(centre.shape[1:]) // 2)
    patches = centre.unfold(1, side, 1).unfold(2, side, 1).permute(1, 2, 0, 3, 4)
    return patches.flatten(0, 1).flatten(1), side


def _slice_maps(kspace: Tensor, sets: int) -> Tensor:
    height, width = kspace.shape[1:]
    if (region := calibration_region((kspace != 0).any(0))) is None:
        raise ValueError(
            f"kspace has no fully sampled centre of {_LEAST_REGION} x {_LEAST_REGION} points; "
            "check `centered`, or reconstruct each coil apart"
        )
    centre = kspace[:, region[0], region[1]].cpu()  # GPUs are poor at small decompositions
    centre = centre / centre.abs().max()
    kernel = _kernel(centre)
    reference = torch.linalg.svd(centre.flatten(1), full_matrices=False).U[:, 0].to(kspace.device)
    kernel, shape = kernel.to(kspace.device), (height, width)

    def turned(vectors: Tensor) -> Tensor:
        """An eigenvector's phase is arbitrary. That of the strongest virtual coil is smooth."""
        return vectors * (vectors.conj() * reference[:, None, None]).sum(1, True).sgn()

    def exactly(grid: tuple[int, int]) -> tuple[Tensor, Tensor]:
        values, vectors = zip(*[_leading(x, sets) for x in _matrices(kernel, grid, shape)])
        return torch.cat(values, -2), turned(torch.cat(vectors, -2))

    # Several sets have nearly equal eigenvalues, which power iteration cannot tell apart.
    if sets > 1 or min(shape) <= _COARSE:
        values, vectors = exactly(shape)
    else:
        values, vectors = _refined(kernel, exactly((_COARSE, _COARSE))[1][0], shape)
    return (turned(vectors) * (values > _SUPPORT)).contiguous()


def _leading(matrices: Tensor, sets: int) -> tuple[Tensor, Tensor]:
    """Of (coils, coils, ...), the top eigenvalues (sets, 1, ...) and vectors (sets, coils, ...)."""
    stack = matrices.movedim((0, 1), (-2, -1)).contiguous()
    values, vectors = _by_squaring(stack) if sets == 1 else torch.linalg.eigh(stack.cpu())
    parts = (
        x[..., -sets:].flip(-1).movedim((-1, -2), (0, 1)) for x in (values[..., None, :], vectors)
    )
    return next(parts).to(matrices.device), next(parts).to(matrices.device)


def _by_squaring(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The top eigenpair alone. A high power of a matrix is that vector times its conjugate."""
    power = matrices
    for _ in range(_SQUARINGS // 2):
        trace = power.diagonal(0, -2, -1).real.sum(-1).clamp_min(1e-12)
        scaled = torch.view_as_real(power).flatten(-3) / trace[..., None]
        power = torch.view_as_complex(scaled.view(*power.shape, 2)).matrix_power(4)
    column = power.diagonal(0, -2, -1).real.argmax(-1)[..., None, None]
    vector = power.take_along_dim(column, -1)
    vector = vector / _length(vector.movedim(-2, 0)).clamp_min(1e-12)[..., None]
    return (vector.mH @ matrices @ vector).real[..., 0], vector


def _kernel(centre: Tensor) -> Tensor:
    """Projecting every patch onto the signal is a convolution: (coils, coils, lags, lags)."""
    patches, side = _patches(centre)
    if len(patches) < patches.shape[1]:  # the smaller Gram matrix has the same eigenvalues
        values, vectors = torch.linalg.eigh(patches @ patches.mH)
        vectors = patches.mH @ vectors / values.sqrt()
    else:
        values, vectors = torch.linalg.eigh(patches.mH @ patches)
    signal = vectors[:, values > _SIGNAL * values[-1]]
    projector = (signal.conj() @ signal.mT).view([len(centre), side, side] * 2) / side**2
    offsets, lags = (torch.arange(start, side, device="cpu") for start in (0, 1 - side))
    at_lag = (offsets[:, None] - offsets == lags[:, None, None]).to(projector)
    return (
        torch.einsum("jpq,cprdqs->jcrds", at_lag, projector).permute(1, 3, 0, 2, 4).flatten(3)
        @ at_lag.flatten(1).mT
    )


def _matrices(kernel: Tensor, grid: tuple[int, int], shape: tuple[int, ...]) -> Iterator[Tensor]:
    """In the image it is a matrix at each pixel: bands (coils, coils, rows, W) of a grid."""

    def waves(count: int, size: int) -> Tensor:
        like: dict[str, Any] = {"dtype": kernel.real.dtype, "device": kernel.device}
        lags = torch.arange(kernel.shape[-1], **like) - kernel.shape[-1] // 2
        position = torch.linspace(0, size - 1, count, **like) - size // 2
        angle = position[:, None] * lags * (2 * math.pi / size)
        return torch.polar(torch.ones_like(angle), angle)

    down, across = map(waves, grid, shape)
    for band in down.split(max(1, min(_CHUNK // len(kernel) ** 2, _MOST_MATRICES) // grid[1])):
        yield band @ kernel @ across.mT


def _refined(kernel: Tensor, coarse: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The top eigenvalue and its vector at each pixel, by power iteration from a coarse grid's."""
    parts = torch.stack([coarse.real, coarse.imag])
    start = torch.complex(*interpolate(parts, shape, mode="bicubic", align_corners=True))
    values, vectors, row = [], [], 0
    for band in _matrices(kernel, shape, shape):
        vector, row = start[:, row : row + band.shape[2]], row + band.shape[2]
        for _ in range(_POWER_STEPS):
            last, vector = vector, (band * vector).sum(1)
            value = _length(vector)
            vector = vector * value.clamp_min(1e-12).reciprocal()
        # Where the object folds over, or at its rim, a second eigenvalue holds the iteration up.
        slow = (_length(vector - last) > _SETTLED) & (value > _SUPPORT - _RISE)
        if slow.any():
            value[slow], vector[:, slow] = (x[0].squeeze(0) for x in _leading(band[:, :, slow], 1))
        values.append(value)
        vectors.append(vector)
    return torch.cat(values), torch.cat(vectors, 1)[None]


def _length(vectors: Tensor) -> Tensor:
    return (vectors * vectors.conj()).real.sum(0).sqrt()  # several times faster than `norm`

"""From one slice or volume of k-space to its image, finding out what the file does not say."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.instruments.methods import Method
from torchtv.instruments.trajectories import Sampling, gridded_centre
from torchtv.operators.base import Operator
from torchtv.operators.mri.espirit import calibration_region, coil_maps
from torchtv.operators.mri.fourier import Fourier
from torchtv.operators.mri.nufft import NUFFT

#: A second set is used if, with the first, it explains at least this much more of the centre of
#: k-space. A real head without fold-over gave 2e-5; a slight fold that cost 7 dB, 1e-3.
_FOLDED_ENERGY = 1.5e-4


class Findings(NamedTuple):
    #: Samples per pixel.
    sampled: float
    #: 0 if there are no maps, and each coil is reconstructed apart.
    sets: int
    noise: float | None
    mu: float | None


def is_centered(kspace: Tensor) -> bool:
    """Whether the energy lies nearer to the middle than to the corners."""
    energy = (kspace / kspace.abs().max()).abs().square().reshape(-1, *kspace.shape[-2:]).sum(0)
    down, across = (torch.fft.fftfreq(size).abs() for size in energy.shape)
    return bool((energy * (down[:, None] + across - 0.5)).sum() > 0)


def reconstruct_grid(
    kspace: Tensor,
    mask: Tensor | None,
    maps: Tensor | None,
    sets: int | None,
    calibration: Tensor | None,
    method: Method,
) -> tuple[Tensor, Findings]:
    """The image of centred k-space (coils, *grid): complex, or a root sum of squares."""
    mask = (kspace != 0).any(0) if mask is None else mask
    kspace = kspace * mask
    if maps is None and sets != 0 and len(kspace) > 1:
        find: Callable[..., Tensor | None] = _slice_maps if mask.ndim == 2 else _volume_maps
        maps = find(kspace if calibration is None else calibration, sets)
    count = 1 if maps is None or maps.ndim == kspace.ndim else len(maps)
    A = Fourier(mask, True, coils=maps, ndim=mask.ndim, sets=count)
    return _solved(kspace, A, maps, float(mask.float().mean()), method)


def _slice_maps(kspace: Tensor, sets: int | None) -> Tensor | None:
    mask = (kspace != 0).any(0)
    if not calibration_region(mask):
        return None
    maps = coil_maps(kspace, sets=sets or 2)
    return maps if sets or _folds_over(kspace, mask, maps) else maps[0]


def _volume_maps(kspace: Tensor, sets: int | None) -> Tensor | None:
    """ESPIRiT in each plane across the readout, which is fully sampled."""
    if sets == 2:
        raise ValueError("a volume takes one set of maps; leave out --sets 2")
    mask = (kspace != 0).any(0).any(0)
    if not calibration_region(mask):
        return None
    planes = Fourier(mask.new_ones(kspace.shape[1]), True, ndim=1).adjoint(kspace.movedim(1, -1))
    planes = planes.movedim(-1, 0)
    maps = torch.stack(
        [coil_maps(x) if calibration_region((x != 0).any(0)) else 0 * x for x in planes]
    )
    # Each plane's maps have a phase of their own. That of a coarse image is smooth across planes.
    phase = (maps.conj() * _coarse(planes, mask)).sum(1, keepdim=True).sgn()
    return (maps * phase).movedim(0, 1).contiguous()


def in_recon_space(image: Tensor, kept: tuple[int, ...], matrix: tuple[int, ...]) -> Tensor:
    """The middle `kept` pixels, interpolated to `matrix` through their spectrum."""
    image = _middle(image, kept)
    if kept == matrix:
        return image
    spectrum = torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(image), norm="forward"))
    spectrum = torch.fft.ifftshift(_middle(spectrum, matrix))
    return torch.fft.fftshift(torch.fft.ifftn(spectrum, norm="forward"))


def _middle(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Cropped or padded about the point `size // 2`."""
    margins = []
    for size, wanted in zip(x.shape[::-1], shape[::-1]):
        margins += [before := wanted // 2 - size // 2, wanted - size - before]
    return torch.nn.functional.pad(x, margins)


def reconstruct_readouts(
    samples: Tensor, sampling: Sampling, maps: Tensor | None, sets: int | None, method: Method
) -> tuple[Tensor, Findings]:
    """As `reconstruct_grid`, for samples (coils, m) along a trajectory."""
    if sets == 2:
        raise ValueError("a trajectory takes one set of maps; for a larger object, raise --size")
    points, shape = sampling.points.to(samples.device), sampling.shape
    if maps is None and sets != 0 and len(samples) > 1:
        centre = gridded_centre(samples, points, shape)
        maps = None if centre is None else coil_maps(centre)
    A = NUFFT(points, shape, maps)
    return _solved(samples, A, maps, len(points) / (shape[0] * shape[1]), method)


def _solved(
    f: Tensor, A: Operator, maps: Tensor | None, sampled: float, method: Method
) -> tuple[Tensor, Findings]:
    image, noise, mu, _ = method.solve(f, A)
    ndim = len(A.shape)
    # Outside the maps nothing is measured, and TV would only smear the object's edge outwards.
    image = image if maps is None else image * (maps != 0).any(-ndim - 1)
    if image.ndim > ndim:
        image = image[0] if len(image) == 1 else torch.linalg.vector_norm(image, dim=0)
    sets = 0 if maps is None else 1 if maps.ndim == ndim + 1 else len(maps)
    return image, Findings(sampled, sets, noise, mu)


def _coarse(kspace: Tensor, mask: Tensor) -> Tensor:
    """Each coil's image from the calibration region alone, up to a factor."""
    region = calibration_region(mask)
    assert region is not None
    down, across = (torch.hann_window(s.stop - s.start + 2, False)[1:-1] for s in region)
    window = torch.zeros(mask.shape, device=mask.device)
    window[region] = (down[:, None] * across).to(window)
    return Fourier(window, True).adjoint(kspace / kspace.abs().max())


def _folds_over(kspace: Tensor, mask: Tensor, maps: Tensor) -> bool:
    first, second = (maps.conj() * _coarse(kspace, mask)).sum(1).abs().square().sum((1, 2))
    return bool(second > _FOLDED_ENERGY * first)

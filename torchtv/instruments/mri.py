"""From one slice of k-space to its image, finding out what the file does not say."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.automatic.reconstruction import solve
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
    mu: float


def is_centered(kspace: Tensor) -> bool:
    """Whether the energy lies nearer to the middle than to the corners."""
    energy = (kspace / kspace.abs().max()).abs().square().reshape(-1, *kspace.shape[-2:]).sum(0)
    down, across = (torch.fft.fftfreq(size).abs() for size in energy.shape)
    return bool((energy * (down[:, None] + across - 0.5)).sum() > 0)


def reconstruct_slice(
    kspace: Tensor, mask: Tensor | None, maps: Tensor | None, sets: int | None, **options: Any
) -> tuple[Tensor, Findings]:
    """The image of centred k-space (coils, H, W): complex, or a root sum of squares."""
    mask = (kspace != 0).any(0) if mask is None else mask
    kspace = kspace * mask
    if maps is None and sets != 0 and len(kspace) > 1 and calibration_region(mask):
        maps = coil_maps(kspace, sets=sets or 2)
        maps = maps if sets or _folds_over(kspace, mask, maps) else maps[0]
    A = Fourier(mask, True, coils=maps, sets=1 if maps is None or maps.ndim == 3 else len(maps))
    return _solved(kspace, A, maps, float(mask.float().mean()), options)


def reconstruct_readouts(
    samples: Tensor, sampling: Sampling, maps: Tensor | None, sets: int | None, **options: Any
) -> tuple[Tensor, Findings]:
    """As `reconstruct_slice`, for samples (coils, m) along a trajectory."""
    if sets == 2:
        raise ValueError("a trajectory takes one set of maps; for a larger object, raise --size")
    points, shape = sampling.points.to(samples.device), sampling.shape
    if maps is None and sets != 0 and len(samples) > 1:
        centre = gridded_centre(samples, points, shape)
        maps = None if centre is None else coil_maps(centre)
    A = NUFFT(points, shape, maps)
    return _solved(samples, A, maps, len(points) / (shape[0] * shape[1]), options)


def _solved(
    f: Tensor, A: Operator, maps: Tensor | None, sampled: float, options: dict[str, Any]
) -> tuple[Tensor, Findings]:
    solution = solve(f, A, **options)
    # Outside the maps nothing is measured, and TV would only smear the object's edge outwards.
    image = solution.image if maps is None else solution.image * (maps != 0).any(-3)
    if image.ndim == 3:
        image = image[0] if len(image) == 1 else torch.linalg.vector_norm(image, dim=0)
    sets = 0 if maps is None else 1 if maps.ndim == 3 else len(maps)
    noise = None if solution.noise is None else float(solution.noise.mean())
    return image, Findings(sampled, sets, noise, float(solution.mu.mean()))


def _folds_over(kspace: Tensor, mask: Tensor, maps: Tensor) -> bool:
    region = calibration_region(mask)
    assert region is not None
    down, across = (torch.hann_window(s.stop - s.start + 2, False)[1:-1] for s in region)
    window = torch.zeros(mask.shape, device=mask.device)
    window[region] = (down[:, None] * across).to(window)
    coarse = Fourier(window, True).adjoint(kspace / kspace.abs().max())
    first, second = (maps.conj() * coarse).sum(1).abs().square().sum((1, 2))
    return bool(second > _FOLDED_ENERGY * first)

"""What a file of k-space does not say: its centring and its coil maps; and the picture's crop."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv.instruments.trajectories import gridded_centre
from torchtv.operators.mri.espirit import calibration_region, coil_maps
from torchtv.operators.mri.fourier import Fourier

#: A second set is used if, with the first, it explains at least this much more of the centre of
#: k-space. A real head without fold-over gave 2e-5; a slight fold that cost 7 dB, 1e-3.
_FOLDED_ENERGY = 1.5e-4


def is_centered(kspace: Tensor) -> bool:
    """Whether the energy lies nearer to the middle than to the corners."""
    energy = (kspace / kspace.abs().max()).abs().square().reshape(-1, *kspace.shape[-2:]).sum(0)
    down, across = (torch.fft.fftfreq(size, device=energy.device).abs() for size in energy.shape)
    return bool((energy * (down[:, None] + across - 0.5)).sum() > 0)


def grid_maps(kspace: Tensor, sets: int | None) -> Tensor | None:
    """From centred k-space (coils, *grid); None if it has no calibration region."""
    return (_slice_maps if kspace.ndim == 3 else _volume_maps)(kspace, sets)


def rough_maps(kspace: Tensor) -> Tensor:
    """Where too little of the centre is there for ESPIRiT: its coil images over their norm."""
    mask = (kspace != 0).flatten(0, -3).any(0)
    centre = torch.zeros_like(kspace)
    if region := calibration_region(mask, least=1):
        centre[..., *region] = kspace[..., *region]
    coarse = Fourier(torch.ones_like(kspace[0].real), True, ndim=kspace.ndim - 1).adjoint(centre)
    size = torch.linalg.vector_norm(coarse, dim=0)
    return torch.where(size > 0, coarse / size, len(kspace) ** -0.5)


def calibration_data(kspace: Tensor) -> tuple[object, Tensor]:
    """All that `grid_maps` looks at: the calibration region's place, and its samples."""
    region = calibration_region((kspace != 0).flatten(0, -3).any(0))
    return (kspace.shape, region), kspace[..., *region] if region else kspace[:0]


def is_complete(mask: Tensor) -> bool:
    """Whether it lacks only a margin of the grid, as a padded scan does."""
    places = mask.nonzero()
    if 2 * len(places) < mask.numel():
        return False
    return int((places.amax(0) - places.amin(0) + 1).prod()) == len(places)


def readout_maps(samples: Tensor, points: Tensor, shape: tuple[int, int]) -> Tensor | None:
    """The same from samples (coils, m) along a trajectory."""
    centre = gridded_centre(samples, points, shape)
    return None if centre is None else coil_maps(centre)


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


@dataclass(frozen=True)
class View:
    """From a solved image to the picture that its file asks for."""

    ndim: int
    #: Whether it has an axis of coils or of sets, whose root sum of squares is the picture.
    is_joined: bool
    centered: bool
    #: The middle pixels to keep, and the grid to which their spectrum interpolates them.
    sizes: tuple[tuple[int, ...], tuple[int, ...]] | None
    #: Whether the crop starts at (N − n) // 2.
    rounds_down: bool = False

    def __call__(self, image: Tensor) -> Tensor:
        if self.is_joined:
            image = torch.linalg.vector_norm(image, dim=-self.ndim - 1)
        if self.sizes is None:
            return image
        (kept, matrix), dims, fft = self.sizes, tuple(range(-self.ndim, 0)), torch.fft
        image = _middle(
            image if self.centered else fft.fftshift(image, dims), kept, self.rounds_down
        )
        if kept != matrix:
            spectrum = fft.fftn(fft.ifftshift(image, dims), dim=dims, norm="forward")
            spectrum = fft.ifftshift(_middle(fft.fftshift(spectrum, dims), matrix), dims)
            image = fft.fftshift(fft.ifftn(spectrum, dim=dims, norm="forward"), dims)
        return image if self.centered else fft.ifftshift(image, dims)


def _middle(x: Tensor, shape: tuple[int, ...], rounds_down: bool = False) -> Tensor:
    """Cropped or padded about the point `size // 2`."""
    margins = []
    for size, wanted in zip(x.shape[::-1], shape[::-1]):
        before = -((size - wanted) // 2) if rounds_down else wanted // 2 - size // 2
        margins += [before, wanted - size - before]
    return torch.nn.functional.pad(x, margins)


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

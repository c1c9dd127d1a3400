"""From a parallel-beam scan's counts to line integrals, and where its axis of rotation lies."""

import warnings

import torch
from torch import Tensor

_LEAST_TRANSMISSION = 1e-4  # below a detector's range: one count in the 14 bits that it has
_EDGE = 0.02  # of the detector on either side, which is taken to see air


def line_integrals(counts: Tensor, flat: Tensor, dark: Tensor | float = 0.0) -> Tensor:
    """−log((counts − dark)/(flat − dark)) for a sinogram; dead cells copy a neighbour."""
    open_beam = flat - dark
    alive = (open_beam > 0).nonzero()[:, 0]
    if len(alive) == 0:
        raise ValueError("the flat field is nowhere above the dark field; are they swapped?")
    transmission = (counts - dark) / open_beam
    if len(alive) < len(flat):
        warnings.warn(
            f"{len(flat) - len(alive)} dead detector cells copy a neighbour", stacklevel=2
        )
        nearest = torch.searchsorted(alive, torch.arange(len(flat))).clamp_max(len(alive) - 1)
        transmission = transmission[:, alive[nearest]]
    return -transmission.clamp_min(_LEAST_TRANSMISSION).log()


def rotation_centre(sinogram: Tensor, angles: Tensor) -> float:
    """The c with which each view's centre of mass is nearest to c + a cos θ + b sin θ.

    That holds for an object that stays on the detector.
    """
    sinogram, angles = sinogram.double(), angles.double()
    cells = torch.arange(sinogram.shape[-1], dtype=torch.float64)
    edge = max(1, round(_EDGE * len(cells)))
    left, right = sinogram[:, :edge].mean(1, True), sinogram[:, -edge:].mean(1, True)
    if left.maximum(right).mean() > 0.1 * sinogram.amax(1).mean():
        warnings.warn(
            "the object seems to reach past the detector, which misleads the search for the "
            "centre of rotation; give the centre if the image shows arcs",
            stacklevel=2,
        )
    mass = sinogram - left.lerp(right, cells / max(len(cells) - 1, 1))  # air, under a drifting beam
    if not (mass.sum(1) > 0).all() or len(angles) < 3:
        raise ValueError("the centre of rotation cannot be found in this sinogram; give it")
    waves = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
    return float(torch.linalg.lstsq(waves, (mass @ cells / mass.sum(1))[:, None]).solution[0, 0])


def inconsistency(sinogram: Tensor) -> float:
    """The σ of white noise that would make the views' totals differ as much as they do.

    Every view sees the same mass, so this counts drift and beam hardening as well as noise.
    """
    return float(sinogram.sum(1).std()) / sinogram.shape[1] ** 0.5 if len(sinogram) > 1 else 0.0

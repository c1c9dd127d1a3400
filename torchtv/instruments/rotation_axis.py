"""The detector cell on which a scan's axis of rotation falls."""

import math
import warnings

import torch
from torch import Tensor

from torchtv.instruments.tomography import edges, is_truncated
from torchtv.operators.tomography.scanner import centre_from_mass

_JUMP, _FEWEST_VIEWS = 0.5, 12  # cells from view to view; less blurs no more than a cell does
_PAIRS = 16  # of opposite views; more only cost time
_LEAST_OVERLAP = 0.05, 12  # as a share of the detector, and in cells; less matches by chance


def gaps(angles: Tensor) -> Tensor:
    """Between neighbouring views around the circle, in ascending order."""
    ordered = (angles % math.tau).sort().values
    return ordered.diff(append=ordered[:1] + math.tau).sort().values


def is_full_turn(angles: Tensor) -> bool:
    widest = gaps(angles)[-2:]
    return len(angles) > 3 and bool(widest[1] < 2 * widest[0] and widest[1] < math.pi / 2)


def rotation_centre(sinogram: Tensor, angles: Tensor, parallel: bool = True) -> float:
    """From the views' centres of mass, or from opposite views if the object is cut off."""
    sinogram, angles = sinogram.double(), angles.double()
    if not parallel and gaps(angles)[-1] > 1.1 * math.pi:  # too short an arc to tell
        return (sinogram.shape[1] - 1) / 2
    if not parallel and is_full_turn(angles):  # the mean of all views is symmetric
        mean = sinogram.mean(0, keepdim=True)
        return _mirror_line(mean, mean, 0.5)
    if is_truncated(sinogram):
        if parallel and (pair := _opposite_views(sinogram, angles)) is not None:
            return _mirror_line(*pair, _LEAST_OVERLAP[0] if is_full_turn(angles) else 0.5)
        warnings.warn(
            "the object seems to reach past the detector, which misleads the search for the "
            "centre of rotation; give the centre if the image shows arcs",
            stacklevel=2,
        )
    return _from_mass(sinogram, angles)[0]


def view_shifts(sinogram: Tensor, angles: Tensor) -> Tensor | None:
    """By how many cells each parallel view lies off, if they jump about; otherwise None.

    Beam hardening bends the track of the centres of mass too, but smoothly.
    """
    left, right = edges(sinogram)
    totals = (sinogram - (left + right) / 2).sum(1)
    if (
        len(angles) < _FEWEST_VIEWS
        or is_truncated(sinogram)
        or not totals.std() < 0.1 * totals.mean()
    ):
        return None
    shifts, cells = _from_mass(sinogram.double(), angles.double())[1], sinogram.shape[1]
    # The air's slope comes from its two edges, and their noise moves a centre most.
    noise = (left - right).std() * cells**2 / (12 * totals.mean())
    jumps = shifts[angles.argsort()].diff().abs().median()
    return shifts.to(sinogram.dtype) if jumps > max(_JUMP, 3 * float(noise)) else None


def aligned(sinogram: Tensor, shifts: Tensor) -> Tensor:
    places = (torch.arange(cells := sinogram.shape[1]) + shifts[:, None]).clamp(0, cells - 1)
    before, after = (sinogram.gather(1, x.long()) for x in (places.floor(), places.ceil()))
    return before.lerp(after, places.frac())


def _from_mass(sinogram: Tensor, angles: Tensor) -> tuple[float, Tensor]:
    cells = torch.arange(sinogram.shape[-1], dtype=torch.float64)
    # Less the air, under a drifting beam.
    mass = sinogram - torch.lerp(*edges(sinogram), cells / max(len(cells) - 1, 1))
    if not (mass.sum(1) > 0).all() or len(angles) < 3:
        raise ValueError("the centre of rotation cannot be found in this sinogram; give it")
    return centre_from_mass(mass, angles)


def _opposite_views(sinogram: Tensor, angles: Tensor) -> tuple[Tensor, Tensor] | None:
    """Those that are half a turn apart, to within a step."""
    misses, partners = ((angles[:, None] - angles) % math.tau - math.pi).abs().min(1)
    step = gaps(angles).median()
    if misses.min() > 1.5 * step:
        return None
    chosen = (misses <= misses.min() + step / 4).nonzero()[:, 0]
    chosen = chosen[:: math.ceil(len(chosen) / _PAIRS)]
    return sinogram[chosen], sinogram[partners[chosen]]


def _mirror_line(views: Tensor, opposite: Tensor, least_share: float) -> float:
    """About which `opposite` mirrors `views`: where their relative difference is least."""
    cells, mirrored = views.shape[1], opposite.flip(1)
    reach = max(cells - max(round(least_share * cells), _LEAST_OVERLAP[1]), 1)

    def mismatch(shift: int) -> Tensor:
        a = views[:, max(shift, 0) : cells + min(shift, 0)]
        b = mirrored[:, max(-shift, 0) : cells - max(shift, 0)]
        return ((a - b).var(1).sum() / (a.var(1) + b.var(1)).sum()).nan_to_num(1.0)

    costs = torch.stack([mismatch(shift) for shift in range(-reach, reach + 1)])
    best = int(costs[1:-1].argmin()) + 1
    before, at, after = costs[best - 1 : best + 2].tolist()
    vertex = (before - after) / max(2 * (before - 2 * at + after), 1e-30)  # of a parabola
    return (cells - 1 + best - reach + min(max(vertex, -0.5), 0.5)) / 2

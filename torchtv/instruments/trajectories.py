"""Non-Cartesian MRI: a trajectory's units, and a Cartesian centre to calibrate the coils on."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.memory import check_pixels
from torchtv.operators.mri.fourier import Fourier
from torchtv.operators.mri.nufft import NUFFT
from torchtv.problem.data_step import solve_rows
from torchtv.problem.model import Model
from torchtv.problem.problem import Problem

_ROUNDING = 1.002
_OVERSHOOT = 1.1  # measured trajectories pass their nominal reach by a few per cent
UNITS = {"pixel": "cycles per pixel", "radians": "radians", "fov": "cycles per field of view"}
_SPARSEST = 16  # pixels per sample; a finer readout than this implies is taken as oversampled
_REGION = 24  # ESPIRiT's
_LEAST_REGION = 10
_LARGEST_GAP = 1.0  # in cells, from a point of the centre to the nearest sample
_STEPS, _DAMPING = 30, 1e-3


class Sampling(NamedTuple):
    #: (m, 2), in cycles per pixel.
    points: Tensor
    shape: tuple[int, int]
    units: str


def sampling(
    trajectory: Tensor, shape: tuple[int, int] | None, units: str | None = None
) -> Sampling:
    """Tell the units of `(*samples, 2)` by its reach, and the image's size if none is given."""
    points, reach = trajectory.reshape(-1, 2), float(trajectory.abs().max())
    if reach == 0:
        raise ValueError("the trajectory is zero everywhere")
    units = units or _units(reach)
    if units == "fov":
        shape = shape or (2 * math.ceil(reach / _ROUNDING),) * 2
        points = points / points.new_tensor(shape)
    else:
        turn = math.tau if units == "radians" else 1.0
        points = points / turn
        shape = shape or (max(2 * round(_field_of_view(trajectory / turn) / 2), _REGION),) * 2
    check_pixels(shape, "the trajectory")
    if points.abs().max() > 0.5 * _OVERSHOOT:
        raise ValueError(
            f"the trajectory reaches {reach:.4g} {UNITS[units]}, beyond an image of "
            f"{shape[0]} x {shape[1]}; raise --size, or pass --units"
        )
    # A grid's spectrum is periodic, so what overshoots comes in at the other side.
    return Sampling(points - points.round(), shape, UNITS[units])


def _units(reach: float) -> str:
    units = (
        "pixel"
        if reach <= 0.5 * _OVERSHOOT
        else "radians"
        if reach <= math.pi * _OVERSHOOT
        else "fov"
    )
    if reach * _OVERSHOOT < {"pixel": 0.5, "radians": math.pi, "fov": 0}[units]:
        warnings.warn(
            f"the trajectory reaches {reach:.3g}, neither 0.5 nor π, and is taken to be in "
            f"{UNITS[units]}; pass --units to say what it is in",
            stacklevel=2,
        )
    return units


def _field_of_view(trajectory: Tensor) -> float:
    """In pixels: one over the gap between a spiral's turns, or else over the readout's step."""
    k = torch.view_as_complex(trajectory.contiguous())
    axes = [axis for axis, size in enumerate(k.shape) if size > 1]
    step = min(float(k.diff(dim=axis).abs().median()) for axis in axes)
    by_step = min(1 / max(step, 1e-9), math.sqrt(_SPARSEST * k.numel()))
    k = k.movedim(max(axes, key=lambda axis: float(k.abs().diff(dim=axis).abs().mean())), -1)
    places, moves, radius = (k[..., 1:] + k[..., :-1]) / 2, k.diff(), float(k.abs().max()) / 2
    # The inner half is the densest. A long move is the jump from one arm to the next.
    inner = (places.abs() < radius) & (moves.abs() < radius)
    products = (places.conj() * moves)[inner]
    if not products.imag.sum().abs() > products.abs().sum() / 2:  # it does not mostly circle
        return by_step
    by_turns = float(moves[inner].abs().sum()) / (math.pi * radius**2)  # length per area
    if by_step > 1.5 * by_turns:
        warnings.warn(
            f"the spiral's turns give a field of view of {by_turns:.0f} pixels; if it leaves out "
            "arms, the image folds over, and needs --size",
            stacklevel=2,
        )
    return by_turns


def gridded_centre(samples: Tensor, points: Tensor, shape: tuple[int, int]) -> Tensor | None:
    """Centred k-space (coils, H, W) that holds only the well-sampled middle; None if too small."""
    cells = points * points.new_tensor(shape)
    coarse = tuple(min(size, _REGION * 4 // 3) for size in shape)
    near = (cells.abs() <= cells.new_tensor(coarse) / 2).all(1)
    line = torch.arange(-_REGION // 2, _REGION // 2, device=cells.device).to(cells)
    grid = torch.cartesian_prod(line, line)
    gaps = torch.cdist(grid, cells[near]).amin(1) if near.any() else grid[:, 0] + math.inf
    half = int(grid.abs().amax(1).where(gaps > _LARGEST_GAP, min(_REGION, *shape) // 2).min())
    if 2 * half < _LEAST_REGION:
        return None
    A = NUFFT(cells[near] / cells.new_tensor(coarse), coarse)
    problem = Problem(samples[:, near], A, Model())
    damping = problem.layout.per_sample(_DAMPING, "damping")
    image = solve_rows(problem.A, problem.f, damping, _STEPS, preconditioned=True)[1]
    spectrum = Fourier(points.new_ones(coarse), True)(problem.layout.unpack(image))
    kspace = spectrum.new_zeros(len(samples), *shape)
    into, out_of = ([slice(n // 2 - half + 1, n // 2 + half) for n in s] for s in (shape, coarse))
    kspace[:, *into] = spectrum[:, *out_of]
    return kspace

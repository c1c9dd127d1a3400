"""Non-Cartesian MRI: a trajectory's units, and a Cartesian centre to calibrate the coils on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.operators.mri.fourier import Fourier
from torchtv.operators.mri.nufft import NUFFT
from torchtv.problem.inexact_step import solve_rows
from torchtv.problem.model import Model
from torchtv.problem.problem import Problem

_ROUNDING = 1.002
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


def sampling(trajectory: Tensor, shape: tuple[int, int] | None) -> Sampling:
    """Tell the units of `(*samples, 2)` by its reach, and the image's size if none is given."""
    points, reach = trajectory.reshape(-1, 2), float(trajectory.abs().max())
    if reach == 0:
        raise ValueError("the trajectory is zero everywhere")
    if reach > math.pi * _ROUNDING:
        shape = shape or (2 * math.ceil(reach / _ROUNDING),) * 2
        points, units = points / points.new_tensor(shape), "cycles per field of view"
        if points.abs().max() > 0.5 * _ROUNDING:
            raise ValueError(
                f"the trajectory reaches {reach:.4g} {units}, beyond an image of "
                f"{shape[0]} x {shape[1]}; raise --size"
            )
        return Sampling(points, shape, units)
    turn, units = (1.0, "cycles per pixel") if reach <= 0.5 * _ROUNDING else (math.tau, "radians")
    if shape is None:  # the readout's step sets the field of view
        axes = [axis for axis, size in enumerate(trajectory.shape[:-1]) if size > 1]
        step = min(float(trajectory.diff(dim=axis).norm(dim=-1).median()) for axis in axes)
        side = min(turn / max(step, 1e-9), math.sqrt(_SPARSEST * len(points)))
        shape = (max(2 * round(side / 2), _REGION),) * 2
    return Sampling(points / turn, shape, units)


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
    image = solve_rows(problem, problem.f, damping, _STEPS, preconditioned=True).mapped
    spectrum = Fourier(points.new_ones(coarse), True)(problem.layout.unpack(image))
    kspace = spectrum.new_zeros(len(samples), *shape)
    into, out_of = ([slice(n // 2 - half + 1, n // 2 + half) for n in s] for s in (shape, coarse))
    kspace[:, *into] = spectrum[:, *out_of]
    return kspace

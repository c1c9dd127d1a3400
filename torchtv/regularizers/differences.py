"""Periodic forward differences D, their adjoint, and the eigenvalues of DᵀD.

A *field* holds one image of differences per axis, stacked along a new first dimension or in
*parts*, as a tuple. Parts are faster, because nothing is copied to stack them.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchtv._tensors import real_dtype

Parts = tuple[Tensor, ...]
Field = Tensor | Parts
F = TypeVar("F", Tensor, Parts)


def gradient(u: Tensor, weights: Sequence[float]) -> Tensor:
    """(Du)ₐ = weightₐ · (u shifted along axis a − u)."""
    field = torch.stack([u.roll(-1, axis) for axis in range(-len(weights), 0)]).sub_(u)
    return field if set(weights) == {1} else torch.stack([*map(_times, field, weights)])


def differences(u: Tensor, weights: Sequence[float]) -> Parts:
    """`gradient` in parts."""
    axes = enumerate(weights, start=-len(weights))
    return tuple(_times(u.roll(-1, axis).sub_(u), weight) for axis, weight in axes)


def gradient_adjoint(field: Field, weights: Sequence[float]) -> Tensor:
    """Dᵀ field, which is minus the divergence."""
    first, *others = map(_times, field, weights)
    total = first.roll(1, -len(weights)).sub_(first)
    for axis, part in enumerate(others, start=1 - len(weights)):
        total = total.add_(part.roll(1, axis)).sub_(part)
    return total


def laplacian_spectrum(shape: Sequence[int], weights: Sequence[float], like: Tensor) -> Tensor:
    """The eigenvalues of DᵀD on the grid of `fftn`."""
    total = like.new_zeros((), dtype=real_dtype(like))
    for size, weight in zip(shape, weights):
        angle = torch.arange(size, dtype=total.dtype, device=like.device) * (math.pi / size)
        total = total[..., None] + (2 * weight * angle.sin()).square()
    return total


def without_wrap(field: Tensor) -> Tensor:
    """Zero the differences that reach across the edge, which gives Neumann boundaries."""
    return zero_wrap_(field.clone())


def zero_wrap_(field: F) -> F:
    """`without_wrap` in place."""
    for index in range(len(field)):
        field[index].select(index - len(field), -1).zero_()
    return field


def _times(part: Tensor, weight: float) -> Tensor:
    return part if weight == 1 else weight * part

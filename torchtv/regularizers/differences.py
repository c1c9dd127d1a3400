"""Periodic forward differences D, their adjoint, and the eigenvalues of DᵀD.

A *field* holds one image of differences per axis, stacked along a new first dimension or, where
speed matters most, in a tuple.
"""

import math
from collections.abc import Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchtv._tensors import real_dtype

Field = Tensor | tuple[Tensor, ...]
F = TypeVar("F", Tensor, list[Tensor])


def gradient(u: Tensor, weights: Sequence[float]) -> Tensor:
    """(Du)ₐ = weightₐ · (u shifted along axis a − u)."""
    field = torch.stack([_roll(u, -1, axis) for axis in range(-len(weights), 0)]).sub_(u)
    return field if set(weights) == {1} else torch.stack([*map(_times, field, weights)])


def differences(u: Tensor, weights: Sequence[float]) -> Iterator[Tensor]:
    """The parts of `gradient`, one at a time."""
    for axis, weight in enumerate(weights, start=-len(weights)):
        yield _times(_roll(u, -1, axis).sub_(u), weight)


def gradient_adjoint(field: Field, weights: Sequence[float]) -> Tensor:
    """Dᵀ field, which is minus the divergence."""
    first, *others = map(_times, field, weights)
    total = _roll(first, 1, -len(weights)).sub_(first)
    for axis, part in enumerate(others, start=1 - len(weights)):
        total = total.add_(_roll(part, 1, axis)).sub_(part)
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


def _roll(x: Tensor, shift: int, axis: int) -> Tensor:
    if not torch.compiler.is_compiling():
        return x.roll(shift, axis)
    # The compiler turns roll into modular indexing, which it cannot vectorise.
    head, tail = x.tensor_split([-shift], axis)
    return torch.cat([tail, head], axis)


def _times(part: Tensor, weight: float) -> Tensor:
    return part if weight == 1 else weight * part

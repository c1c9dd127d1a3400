"""Colours as a brightness and differences, in which a prior for grey pictures serves for colour."""

import math

import torch
from torch import Tensor


def to_opponent(u: Tensor) -> Tensor:
    """The orthonormal DCT along the channels of `(N, C, ...)`."""
    return (_basis(u) @ u.flatten(2)).view(u.shape)


def from_opponent(u: Tensor) -> Tensor:
    return (_basis(u).mT @ u.flatten(2)).view(u.shape)


def _basis(u: Tensor) -> Tensor:
    k = torch.arange(u.shape[1], dtype=u.dtype, device=u.device)
    return torch.nn.functional.normalize((k[:, None] * (k + 0.5) * (math.pi / len(k))).cos())

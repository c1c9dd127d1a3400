"""Learn about a linear map by applying it to a fixed pseudo-random vector."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.common.tensors import divide, inner, pad_dims, real_dtype

Map = Callable[[Tensor], Tensor]

_LANCZOS_STEPS = 32


def top_eigenvector(gram: Map, start: Tensor, ndim: int) -> Tensor:
    """The Lanczos estimate for a positive semidefinite map on the last `ndim` dimensions."""
    basis, lower = _lanczos(gram, start, ndim, _LANCZOS_STEPS)
    weights = torch.linalg.eigh(lower).eigenvectors[..., -1].unbind(-1)
    terms = (pad_dims(weight, ndim) * vector for weight, vector in zip(weights, basis))
    return sum(terms, torch.zeros_like(start))


def top_eigenvalue(gram: Map, start: Tensor, ndim: int, steps: int) -> Tensor:
    """The estimate from below after `steps`, with the last `ndim` dimensions of size 1."""
    return pad_dims(torch.linalg.eigvalsh(_lanczos(gram, start, ndim, steps)[1])[..., -1], ndim)


def _lanczos(gram: Map, start: Tensor, ndim: int, steps: int) -> tuple[list[Tensor], Tensor]:
    """An orthonormal basis of the Krylov space, and the lower triangle of the map in it."""
    resolution = (100 * torch.finfo(real_dtype(start)).eps) ** 2
    basis, diagonal, off_diagonal = [], [], []
    vector = start * inner(start, start, ndim).rsqrt()
    behind = torch.zeros_like(vector)
    for _ in range(min(steps, math.prod(start.shape[-ndim:]))):
        basis.append(vector)
        mapped = gram(vector)
        alpha = inner(vector, mapped, ndim)
        rest = mapped - alpha * vector - behind
        # Once only rounding is left, the Krylov space is exhausted and the recurrence ends.
        relative = divide(rest, alpha)
        left = inner(relative, relative, ndim)
        beta = alpha * torch.where(left > resolution, left, 1).sqrt() * (left > resolution)
        behind, vector = beta * vector, divide(rest, beta)
        diagonal.append(alpha.flatten(-ndim))
        off_diagonal.append(beta.flatten(-ndim))
    lower = torch.diag_embed(torch.cat(diagonal, -1))
    return basis, lower + torch.diag_embed(torch.cat(off_diagonal, -1)[..., :-1], offset=-1)

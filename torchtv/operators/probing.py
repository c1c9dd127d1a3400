"""Learn about a linear map by applying it to a fixed pseudo-random vector."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtv._tensors import divide, inner, pad_dims, real_dtype

_LANCZOS_STEPS = 32


def white_noise(shape: Sequence[int], like: Tensor, salt: int = 0) -> Tensor:
    """Unit-variance noise from an integer hash: unlike a generator, it compiles and vmaps."""
    size = math.prod(shape)
    bits = torch.arange(size, device=like.device) + (12345 + salt * size)
    for multiplier in (1103515245, 1664525, 1540483477):
        bits = ((bits ^ (bits >> 15)) * multiplier) & 0x7FFFFFFF
    noise = ((bits.to(real_dtype(like)) / 2**31 - 0.5) * math.sqrt(12)).reshape(*shape)
    if like.is_complex():
        return torch.complex(noise, white_noise(shape, noise, salt + 7)) / math.sqrt(2)
    return noise


def top_eigenvector(gram: Callable[[Tensor], Tensor], start: Tensor, ndim: int) -> Tensor:
    """The Lanczos estimate for a positive semidefinite map on the last `ndim` dimensions."""
    resolution = (100 * torch.finfo(real_dtype(start)).eps) ** 2
    basis, diagonal, off_diagonal = [], [], []
    vector = start * inner(start, start, ndim).rsqrt()
    behind = torch.zeros_like(vector)
    for _ in range(min(_LANCZOS_STEPS, math.prod(start.shape[-ndim:]))):
        basis.append(vector)
        mapped = gram(vector)
        alpha = inner(vector, mapped, ndim)
        rest = mapped - alpha * vector - behind
        # Once only rounding is left, the Krylov space is exhausted and the recurrence ends.
        relative = divide(rest, alpha)
        left = inner(relative, relative, ndim)
        beta = alpha * (left * (left > resolution)).sqrt()
        behind, vector = beta * vector, divide(rest, beta)
        diagonal.append(alpha.flatten(-ndim))
        off_diagonal.append(beta.flatten(-ndim))
    lower = torch.diag_embed(torch.cat(diagonal, -1))
    lower = lower + torch.diag_embed(torch.cat(off_diagonal, -1)[..., :-1], offset=-1)
    weights = torch.linalg.eigh(lower).eigenvectors[..., -1].unbind(-1)
    terms = (pad_dims(weight, ndim) * vector for weight, vector in zip(weights, basis))
    return sum(terms, torch.zeros_like(start))

"""Learn about a linear map by applying it to a fixed pseudo-random vector."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.common.tensors import (
    divide,
    inner,
    is_concrete,
    or_one,
    pad_dims,
    real_dtype,
    root,
    white_noise,
)

Map = Callable[[Tensor], Tensor]

NORM_MARGIN = 1.01  # Lanczos approaches the norm from below
_LANCZOS_STEPS = 32
#: A rough bound needs fewer steps, which end further below the largest eigenvalue.
_BOUND_STEPS, _BOUND_MARGIN = 16, 1.05
_FLOOR = 1e-4  # of a response's mean, so that its inverse does not amplify rounding


@torch.no_grad()
def adjoint_products(forward: Map, adjoint: Map, x: Tensor) -> tuple[float, float]:
    """⟨Ax, y⟩ and ⟨x, Aᴴy⟩ for noise x, and a y that is Ax plus as much noise."""
    measured = forward(x)
    size = measured.abs().square().mean().sqrt()
    y = measured + size * white_noise(measured.shape, measured, salt=1)
    return float((measured.conj() * y).real.sum()), float((x.conj() * adjoint(y)).real.sum())


def frame_bound(gram: Map, noise: Tensor, ndim: int) -> Tensor | None:
    """The one non-zero eigenvalue of a fixed AᴴA, if it has only one."""
    seen, dims = gram(noise), tuple(range(-ndim, 0))
    if not is_concrete(seen) or seen.requires_grad:
        return None
    seen = divide(seen, seen.abs().amax(dims, keepdim=True))
    again = gram(seen)
    bound = divide(inner(seen, again, ndim), inner(seen, seen, ndim))
    error = divide(again, bound) - seen
    tolerance = (100 * torch.finfo(real_dtype(noise)).eps) ** 2
    tight = inner(error, error, ndim) <= tolerance * inner(seen, seen, ndim)
    return bound.reshape(seen.shape[:-ndim]) if tight.all() else None


def row_size(A: Any, like: Tensor) -> Tensor | None:
    """The c with AAᴴ = cI on all that is `measured`, which must then be the range of A."""
    if not is_concrete(like) or (bound := A.frame_bound(like)) is None:
        return None
    measured = A.measured(like)
    y = white_noise(measured.shape, A.flat_response(like), salt=1) * measured
    error = A(A.adjoint(y)) - pad_dims(bound, y.ndim - bound.ndim) * y
    rounding = 1000 * torch.finfo(real_dtype(like)).eps
    return bound if error.abs().max() <= rounding * bound.max() else None


def circulant_response(gram: Map, like: Tensor, rank: int, ndim: int, probes: int) -> Tensor:
    """The root mean square response to white images, at each frequency of the last `ndim` axes.

    A sample of `like` has `rank` dimensions. The images have a flat spectrum, so the response of a
    convolution is exact.
    """
    dims, power = tuple(range(-ndim, 0)), torch.zeros_like(like.real)
    for salt in range(probes):
        phases = torch.fft.fftn(white_noise(like.shape[-rank:], like, 16 * salt), dim=dims).sgn()
        x = torch.fft.ifftn(phases, dim=dims)
        x = (x if like.is_complex() else x.real).expand(like.shape).contiguous()
        response = torch.view_as_real(torch.fft.fftn(gram(x), dim=dims))
        if salt == 0:  # so that no square leaves the dtype's range
            unit = or_one(response.detach().abs().amax(-1).amax(tuple(range(-rank, 0)), True))
        power = power + (response / unit[..., None]).square().sum(-1)
    return root(power / probes) * unit


def with_floor(response: Tensor, rank: int) -> Tensor:
    return or_one(response + _FLOOR * response.mean(tuple(range(-rank, 0)), keepdim=True))


def circulant_above(gram: Map, response: Tensor, like: Tensor, rank: int, ndim: int) -> Tensor:
    """The least multiple of a positive `response` whose convolution is ⪰ `gram`."""
    dims, inverse_root = tuple(range(-ndim, 0)), response.rsqrt()

    def filtered(x: Tensor) -> Tensor:
        y = torch.fft.ifftn(torch.fft.fftn(x, dim=dims) * inverse_root, dim=dims)
        return y if x.is_complex() else y.real.contiguous()

    start = white_noise(like.shape[-rank:], like, 1).expand(like.shape)
    top = top_eigenvalue(lambda x: filtered(gram(filtered(x))), start, rank, _BOUND_STEPS)
    return _BOUND_MARGIN * or_one(top) * response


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


@torch.no_grad()
def check_linear(forward: Map, x: Tensor) -> None:
    """On two images of noise, with a margin far above the rounding of TF32."""
    y = x.flip(-1).roll(1, -1) + 0.5
    first, second = forward(x), forward(y)
    error = (forward(2 * x - 3 * y) - (2 * first - 3 * second)).norm()
    if not error <= 0.02 * (2 * first.norm() + 3 * second.norm()):
        raise ValueError(
            "A is not linear: A(2x - 3y) differs from 2 A(x) - 3 A(y). Take any constant, clipping "
            "or logarithm out of it, and undo that in the measurements"
        )

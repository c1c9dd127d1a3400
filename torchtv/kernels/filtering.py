"""A bank of small periodic convolutions, each with its centre at `size // 2 + lag`."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.kernels import splitting
from torchtv.kernels.dispatch import Draw, Family
from torchtv.kernels.grid import ENTRIES

_MOST_TAPS = 121  # beyond 11 × 11 the FFT is faster


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    u, kernels = draw(2, side - 1, side), draw(5, 3, 4)
    old_beta, beta, radius = draw(2, 1, 1), draw(2, 1, 1), draw(2, 1, (side - 1) * side)

    def call() -> Sequence[Tensor]:
        v = convolve(u, kernels, 1) / side
        new, pulled = w_step(u, kernels, 1, v, old_beta, beta + 0.1, radius, 1.5)
        reviewed = residual(u, kernels, 1, v) / side, gaps(u, kernels, 1, -v, beta + 9, radius)
        return v, correlate(v, kernels, 1) / side, new, pulled / side, *reviewed

    return call


family = Family(__name__, _example)


@family.differentiable
def convolve(u: Tensor, kernels: Tensor, lag: int) -> Tensor:
    """(N, *shape) to (N, K, *shape). A GPU's own convolution would round to TF32."""
    if _is_traced_directly(kernels):
        return conv2d(wrapped(u[:, None], kernels, lag, 1), kernels.flip(1, 2)[:, None])
    shape = tuple(u.shape[1:])
    return inverse_fft(forward_fft(u, shape)[:, None] * transfer(kernels, lag, shape), shape, True)


@family.differentiable
def correlate(v: Tensor, kernels: Tensor, lag: int) -> Tensor:
    """The adjoint of `convolve`."""
    if _is_traced_directly(kernels):
        return conv2d(wrapped(v, kernels, lag, -1), kernels[None])[:, 0]
    shape = tuple(v.shape[2:])
    spectra = forward_fft(v, shape) * transfer(kernels, lag, shape).conj()
    return inverse_fft(spectra.sum(1), shape, True)


@family.primitive
def w_step(
    u: Tensor,
    kernels: Tensor,
    lag: int,
    target: Tensor | None,
    old_beta: Tensor | None,
    beta: Tensor,
    radius: Tensor | None,
    relaxation: float,
) -> tuple[Tensor, Tensor]:
    """`splitting.w_step` for the ℓ1 norm of `convolve`, and `correlate` of that new target.

    The βs are `(N, 1, 1)`, and `radius` is a weight for each pixel, `(N, 1, pixels)`.
    """
    Lu, old = convolve(u, kernels, lag), None if target is None else target.flatten(2)[None]
    new = splitting.w_step(ENTRIES, Lu.flatten(2), old, old_beta, beta, radius, relaxation)
    return (new := new.view(Lu.shape)), correlate(new, kernels, lag)


@family.primitive
def residual(u: Tensor, kernels: Tensor, lag: int, target: Tensor) -> Tensor:
    return convolve(u, kernels, lag).sub_(target)


@family.primitive
def gaps(
    u: Tensor, kernels: Tensor, lag: int, lam: Tensor, far: Tensor, radius: Tensor | None
) -> Tensor:
    """`norm_gaps` of `convolve`, in the shape of u; `far` is `(N, 1, 1)`."""
    return norm_gaps(convolve(u, kernels, lag).flatten(2), lam.flatten(2), far, radius).view(
        u.shape
    )


def norm_gaps(v: Tensor, lam: Tensor, far: Tensor, radius: Tensor | None) -> Tensor:
    """Σₖ radius · |vₖ| − vₖλₖ along dimension 1, with λ + v/far clamped to the radius."""
    limit = v.new_ones(()) if radius is None else radius
    return (v.abs() * limit - v * lam.addcdiv(v, far).clamp(-limit, limit)).sum(1)


def is_small(kernels: Tensor) -> bool:
    """Whether they are for pictures, and faster to apply directly."""
    return kernels.ndim == 3 and kernels.shape[1] * kernels.shape[2] <= _MOST_TAPS


def _is_traced_directly(kernels: Tensor) -> bool:
    return torch.compiler.is_compiling() and kernels.is_cpu and is_small(kernels)


def wrapped(x: Tensor, kernels: Tensor, lag: int, direction: int) -> Tensor:
    """With what the kernels reach beyond its edges."""
    sides = [((k - 1) // 2 - lag, k // 2 + lag)[::direction] for k in kernels.shape[:0:-1]]
    return pad(x, [*sides[0], *sides[1]], "circular")


def transfer(kernels: Tensor, lag: int, shape: tuple[int, ...]) -> Tensor:
    margins = [side for n, k in zip(shape[::-1], kernels.shape[::-1]) for side in (0, n - k)]
    centres, dims = [-(k // 2) - lag for k in kernels.shape[1:]], list(range(1, kernels.ndim))
    return forward_fft(pad(kernels, margins).roll(centres, dims), shape)

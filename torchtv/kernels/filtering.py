"""A bank of small periodic convolutions, each with its centre at `size // 2 + lag`."""

from collections.abc import Callable, Sequence

from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.kernels.dispatch import Draw, Family


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    u, kernels = draw(2, side - 1, side), draw(5, 3, 4)
    return lambda: (v := convolve(u, kernels, 1) / side, correlate(v, kernels, 1) / side)


family = Family(__name__, _example, back_ends=["cpu"])


@family.differentiable
def convolve(u: Tensor, kernels: Tensor, lag: int) -> Tensor:
    """(N, *shape) to (N, K, *shape). A GPU's own convolution would round to TF32."""
    shape = tuple(u.shape[1:])
    return inverse_fft(forward_fft(u, shape)[:, None] * transfer(kernels, lag, shape), shape, True)


@family.differentiable
def correlate(v: Tensor, kernels: Tensor, lag: int) -> Tensor:
    """The adjoint of `convolve`."""
    shape = tuple(v.shape[2:])
    spectra = forward_fft(v, shape) * transfer(kernels, lag, shape).conj()
    return inverse_fft(spectra.sum(1), shape, True)


def transfer(kernels: Tensor, lag: int, shape: tuple[int, ...]) -> Tensor:
    margins = [side for n, k in zip(shape[::-1], kernels.shape[::-1]) for side in (0, n - k)]
    centres, dims = [-(k // 2) - lag for k in kernels.shape[1:]], list(range(1, kernels.ndim))
    return forward_fft(pad(kernels, margins).roll(centres, dims), shape)

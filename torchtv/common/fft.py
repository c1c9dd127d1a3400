"""FFTs over the image axes: the half spectrum for real images, the full one for complex."""

import math

import torch
from torch import Tensor


def forward_fft(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    transform = torch.fft.fftn if x.is_complex() else torch.fft.rfftn
    return transform(x, dim=tuple(range(-len(shape), 0)))


def inverse_fft(
    spectrum: Tensor, shape: tuple[int, ...], real: bool, scaled: bool = False
) -> Tensor:
    """`scaled` says that the spectrum has already been divided by the number of pixels."""
    transform = torch.fft.irfftn if real else torch.fft.ifftn
    return transform(
        spectrum,
        s=shape,
        dim=tuple(range(-len(shape), 0)),
        norm="forward" if scaled else "backward",
    )


def half_spectrum(full: Tensor) -> Tensor:
    return full[..., : full.shape[-1] // 2 + 1]


def full_spectrum(half: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The inverse of `half_spectrum`, for the real eigenvalues of a real symmetric map."""
    mirrored = half[..., 1 : (shape[-1] + 1) // 2].flip(-1)
    for axis in range(-len(shape), -1):
        mirrored = mirrored.flip(axis).roll(1, axis)
    return torch.cat([half, mirrored], -1)


def fast_length(size: int) -> int:
    """The next length whose prime factors are 2, 3 and 5."""
    while 30 ** size.bit_length() % size:
        size += 1
    return size


def cosine_transform(x: Tensor, ndim: int) -> Tensor:
    """The DCT-II of real `x` along its last `ndim` axes, unnormalised, by Makhoul's method."""
    for _ in range(ndim):
        size = x.shape[-1]
        half = torch.fft.rfft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1))
        half = half * _quarter_shift(size, x)
        x = torch.cat([half.real, -half.imag[..., 1 : (size + 1) // 2].flip(-1)], -1)
        x = x.movedim(-1, -ndim)
    return x


def inverse_cosine_transform(x: Tensor, ndim: int) -> Tensor:
    for _ in range(ndim):
        x = x.movedim(-ndim, -1)
        size = x.shape[-1]
        mirrored = torch.nn.functional.pad(x[..., (size + 1) // 2 :].flip(-1), (1, 0))
        half = torch.complex(x[..., : size // 2 + 1], -mirrored) * _quarter_shift(size, x).conj()
        x = torch.fft.irfft(half, size)
        x = torch.stack([x, x.flip(-1)], -1).flatten(-2)[..., :size]
    return x


def _quarter_shift(size: int, like: Tensor) -> Tensor:
    angle = torch.arange(size // 2 + 1, dtype=like.dtype, device=like.device) * (math.pi / 2 / size)
    return torch.complex(angle.cos(), -angle.sin())

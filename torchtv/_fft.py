"""FFTs over the image axes: the half spectrum for real images, the full one for complex."""

import torch
from torch import Tensor

from torchtv._tensors import times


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


def scale_spectrum(spectrum: Tensor, response: Tensor) -> Tensor:
    """Multiply a temporary spectrum by a real response."""
    if torch.compiler.is_compiling():  # the compiler generates no code for complex products
        return torch.view_as_complex(torch.view_as_real(spectrum) * response[..., None])
    return times(spectrum, response)

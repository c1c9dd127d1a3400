"""The problems on which the libraries are timed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from benchmarks.common import (
    brain,
    coil_maps,
    gaussian_kernel,
    half_turn,
    photograph,
    photographs,
    score,
    with_noise,
)
from torchtv import operators


@dataclass
class Case:
    """Images `x` of shape (B, H, W), with noise of 0.001 on their measurements `f`.

    It also serves the peers as a real-valued physics on planes (B, 1 or 2, H, W).
    """

    x: Tensor
    operator: operators.Operator
    f: Tensor
    mu: float

    def sample(self, index: int) -> "Case":
        return replace(self, x=self.x[index : index + 1], f=self.f[index : index + 1])

    def to(self, device: str) -> "Case":
        return Case(self.x.to(device), self.operator.to(device), self.f.to(device), self.mu)

    def score(self, u: Tensor) -> Tensor:
        return score(u, self.x, self.operator)

    def image(self, planes: Tensor) -> Tensor:
        return torch.complex(planes[:, 0], planes[:, 1]) if self.x.is_complex() else planes[:, 0]

    def planes(self, image: Tensor) -> Tensor:
        return torch.stack([image.real, image.imag], 1) if self.x.is_complex() else image[:, None]

    def A(self, planes: Tensor) -> Tensor:
        return self.operator(self.image(planes))

    def A_adjoint(self, f: Tensor) -> Tensor:
        return self.planes(self.operator.adjoint(f))

    def data_step(self) -> Callable[[Tensor, float], Tensor] | None:
        """(v, γ) ↦ argmin (γ/2)‖Az − f‖² + ½‖z − v‖² on planes, by torchtv's own fast code."""
        step = self.operator.data_step(self.f)
        if step is None:
            return None
        one = self.f.real.new_ones(1, 1)
        return lambda v, gamma: self.planes(step(self.image(v), one / gamma))


def _case(x: Tensor, A: operators.Operator, mu: float) -> Case:
    return Case(x, A, with_noise(A(x), 0.001), mu)


def dct(size: int, mu: float, batch: int = 1) -> Case:
    x = photograph(size)[None] if batch == 1 else photographs(batch, size)
    return _case(x, operators.PartialDCT((size, size), 0.3), mu)


def gaussian(mu: float) -> Case:
    return _case(photograph(64)[None], operators.Gaussian((64, 64), 0.3), mu)


def mri(coils: int, mu: float) -> Case:
    mask = operators.variable_density_mask((256, 256), 0.25)
    maps = coil_maps(coils, 256) if coils > 1 else None
    return _case(brain()[None], operators.Fourier(mask, coils=maps), mu)


def tomography(mu: float) -> Case:
    """Scaled to norm 1, which the peers' step sizes presume."""
    A = operators.Radon((128, 128), half_turn(30))
    return _case(photograph(128)[None], A / float(A.norm()), mu)


def valid_blur(mu: float) -> Case:
    return _case(
        photograph(256)[None], operators.Blur(gaussian_kernel(1.5), (256, 256), "valid"), mu
    )


def denoising(size: int, mu: float) -> Case:
    """With noise of 1/μ, which suits that μ."""
    x = photograph(size)[None]
    return Case(x, operators.Identity((size, size)), with_noise(x + 1e-9, 1 / mu), mu)


CASES: dict[str, Callable[[float], Case]] = {
    "dct128": lambda mu: dct(128, mu),
    "dct256": lambda mu: dct(256, mu),
    "dct1024": lambda mu: dct(1024, mu),
    "batch64": lambda mu: dct(256, mu, batch=64),
    "gaussian64": gaussian,
    "mri1": lambda mu: mri(1, mu),
    "mri8": lambda mu: mri(8, mu),
    "ct128": tomography,
    "blur256": valid_blur,
    "denoise256": lambda mu: denoising(256, (mu / 5) ** 0.5),
}

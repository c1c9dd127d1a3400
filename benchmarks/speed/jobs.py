"""Whole jobs beside plain TV, built from whichever torchtv is passed."""

import math
from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor

from benchmarks.common import coil_maps, half_turn, photograph, spokes, with_noise

#: The call, and the image that it should give.
Scored = tuple[Callable[[], Tensor], Tensor]


def scene(size: int) -> Tensor:
    return photograph(2 * size, "coffee")[size // 4 :, size // 2 :][:size, :size].contiguous()


def sensing(prior: Callable[[ModuleType], object]) -> Callable[[ModuleType], Scored]:
    def make(tv: ModuleType) -> Scored:
        x, A, R = scene(256), tv.operators.PartialDCT((256, 256), 0.25), prior(tv)
        f = with_noise(A(x), 0.01)
        return lambda: tv.reconstruct(f, A, noise=0.01, regularizer=R), x

    return make


def prior_denoising(tv: ModuleType) -> Scored:
    y, R = with_noise(x := scene(256), 0.08), tv.Filters.pretrained()
    return lambda: tv.denoise(y, noise=0.08, regularizer=R), x


def blind_denoising(tv: ModuleType) -> Scored:
    y = with_noise(x := scene(256), 0.08)
    return lambda: tv.denoise(y), x


def weighted_ct(tv: ModuleType) -> Scored:
    x, A, source = scene(128), tv.operators.Radon((128, 128), half_turn(45)), torch.manual_seed(0)
    counts = torch.poisson(2e4 * (-0.04 * A(x)).exp(), source).clamp_min(0.5)
    f = (2e4 / counts).log() / 0.04
    return lambda: tv.reconstruct(f, A, mu=4.0, data_weight=counts / counts.mean()), x


def radial_scan(tv: ModuleType) -> tuple[Tensor, object, Tensor]:
    x, A = scene(128), tv.operators.NUFFT(spokes(34, 128), (128, 128), coil_maps(8, 128))
    return with_noise(A(x), 0.01), A, x


def radial(tv: ModuleType) -> Scored:
    f, A, x = radial_scan(tv)
    return lambda: tv.reconstruct(f, A).abs(), x


def mri_slice(tv: ModuleType) -> Scored:
    ops, x = tv.operators, scene(128)
    lines = ops.cartesian_mask(x.shape, 0.35, center=0.2, centered=True)
    f = with_noise(ops.Fourier(lines, True, coils=coil_maps(8, 128))(x), 0.005)

    def run() -> Tensor:
        maps = ops.coil_maps(f)
        return tv.reconstruct(f, ops.Fourier(lines, True, coils=maps)).abs() * maps.any(0)

    return run, x


def cone(tv: ModuleType) -> Scored:
    line = torch.linspace(-1, 1, 48).square()
    x = (line[:, None, None] + line[:, None] + line < 0.7) * (0.3 + tv.phantom(48))
    distances = {"source_distance": 150.0, "detector_distance": 60.0}
    A = tv.operators.ConeBeam(x.shape, torch.arange(36) * math.pi / 18, (72, 80), **distances)
    f = with_noise(A(x), 0.15)
    return lambda: tv.reconstruct(f, A), x


WHOLE_JOBS = {
    "Radial MRI, 8 coils, 128²": radial,
    "CT weighted by counts, 128²": weighted_ct,
    "Denoising with the prior, 256²": prior_denoising,
    "Sensing with the prior, 256²": sensing(lambda tv: tv.Filters.pretrained()),
    "Sensing with wavelets, 256²": sensing(lambda tv: tv.Wavelets()),
    "Blind denoising, 256²": blind_denoising,
    "An MRI slice with its coil maps, 128²": mri_slice,
    "A cone, 48³": cone,
}

"""Photographs, MRI and CT with no parameters: gains, BART's results, and the uses of A."""

import contextlib
import io
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

import torchtv
from benchmarks.common import (
    Options,
    brain,
    coil_maps,
    gaussian_kernel,
    half_turn,
    photograph,
    print_table,
    spokes,
    with_noise,
)
from torchtv import operators
from torchtv.cli import app
from torchtv.io.cfl import read_cfl
from torchtv.operators.imaging import separable


def command(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        app(list(map(str, arguments)), standalone_mode=False)


def deblurring() -> Iterator[list[str]]:
    scenes = torch.stack([photograph(176, name) for name in ("camera", "astronaut", "coins")])
    x = scenes[:, 8:-8, 8:-8]
    for name, kernel in {
        "Motion, 9 pixels": np.eye(9) / 9,
        "Box, 5 × 5": np.ones((5, 5)) / 25,
    }.items():
        reflected, whole = (scipy.ndimage.convolve(y, kernel[None]) for y in (x, scenes))
        cells = []
        for blurred in (reflected, whole[:, 8:-8, 8:-8]):
            y = with_noise(torch.from_numpy(blurred), 0.01)
            gain = torchtv.psnr(torchtv.deblur(y, kernel), x) - torchtv.psnr(y, x)
            cells.append(f"{gain.min():.1f} to {gain.max():.1f} dB")
        yield [name, *cells]


def against_bart() -> Iterator[list[str]]:
    images = (coil_maps(8, 256) * brain())[:, ::2, ::2]
    images = images / images.abs().max()
    folded = images[..., 32:96] + images.roll(64, -1)[..., 32:96]

    def bart(line: str) -> None:
        subprocess.run(["bart", *line.split()], check=True, capture_output=True)

    def fitted_psnr(name: str, truth: Tensor) -> float:
        u = torch.from_numpy(np.abs(read_cfl(Path(name)))).reshape(truth.shape)
        return float(torchtv.psnr(u * (u * truth).sum() / (u * u).sum(), truth, peak=truth.max()))

    for name, coils, sets in (("No fold-over", images, 1), ("Fold-over", folded, 2)):
        width = coils.shape[-1]
        mask = operators.cartesian_mask(
            coils.shape[1:], 0.25 + 18 / width, center=24 / width, centered=True
        )
        k, truth = with_noise(operators.Fourier(mask, True)(coils), 0.01), coils.norm(dim=0)
        Path("k.hdr").write_text(f"# Dimensions\n128 {width} 1 8\n")
        Path("k.cfl").write_bytes(k.permute(1, 2, 0).numpy().tobytes("F"))
        command("mri", "k.cfl", "-o", "ours.cfl")
        bart(f"ecalib -m {sets} k maps")
        scores = {}
        for weight in (0.002, 0.004, 0.008, 0.016, 0.032, 0.064):
            bart(f"pics -S -i 100 -R T:3:0:{weight} k maps parts")
            bart("rss 16 parts theirs")
            scores[weight] = fitted_psnr("theirs.cfl", truth)
        best = max(scores, key=scores.get)
        yield [
            name,
            f"{fitted_psnr('ours.cfl', truth):.2f} dB",
            f"{scores[best]:.2f} dB (λ = {best})",
        ]


def tooth(path: Path) -> Iterator[list[str]]:
    def image(*options: object) -> Tensor:
        command("ct", path, "--slices", 0, "-o", "u.npy", *options)
        return torch.from_numpy(np.load("u.npy"))

    full, few = image("--fbp"), (image("--views", 20, *more) for more in ([], ["--fbp"]))
    yield [f"{torchtv.psnr(u, full, peak=full.max()):.1f} dB" for u in few]


def uses() -> Iterator[list[object]]:
    """An exact data step counts as two: it changes the basis there and back."""
    shape, x = (128, 128), photograph(128)
    makers = {
        "CT, 30 views": lambda: operators.Radon(shape, half_turn(30)),
        "Radial, 40 spokes": lambda: operators.NUFFT(spokes(40, 128), shape),
        "Valid Gaussian blur": lambda: operators.Blur(gaussian_kernel(1.5), shape, "valid"),
        "Valid diagonal blur": lambda: operators.Blur(torch.eye(9) / 9, shape, "valid"),
    }
    for name, make in makers.items():
        A, counts = make(), []
        sigma = 0.01 * float(A(x).abs().square().mean().sqrt())
        f = with_noise(A(x), sigma)
        for data, noise in ((f, sigma), (f, sigma), (f, None), (A(x), 0)):
            with (
                mock.patch.object(A, "_forward", wraps=A._forward) as forward,
                mock.patch.object(A, "_adjoint", wraps=A._adjoint) as adjoint,
                mock.patch.object(separable, "_along_axes", wraps=separable._along_axes) as basis,
            ):
                torchtv.reconstruct(data, A, noise=noise)
            counts.append(forward.call_count + adjoint.call_count + basis.call_count)
        yield [name, *counts]


def main(options: Options) -> None:
    print_table(["Uses of A and Aᵀ", "First", "Later", "Estimating", "No noise"], uses())
    print_table(["Gain of `deblur`", "Reflected borders", "Cropped borders"], deblurring())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        print_table(["8 coils", "`torchtv mri`", "BART"], against_bart())
        if options.data:
            print_table(["`torchtv ct`", "With `--fbp`"], tooth(options.path("ct/tooth.h5")))

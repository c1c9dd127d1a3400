"""How good the automatic choices are: of μ, on real camera data, and on multi-coil MRI."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pywt
import scipy.io
import sigpy.mri
import torch

import torchtv
from benchmarks.common import brain, coil_maps, photograph, print_table, with_noise
from torchtv import operators
from torchtv.io.reports import write_panels


def choice_of_mu() -> Iterator[list[str]]:
    shape = (64, 64)
    patterns = torch.rand(1229, 4096, generator=torch.Generator().manual_seed(0)) < 0.5
    candidates = {
        "DCT": (operators.PartialDCT(shape), 1),
        "Hadamard": (operators.Hadamard(shape), 1),
        "Fourier": (operators.Fourier(operators.variable_density_mask(shape, 0.3)), 1),
        "0/1 dense": (operators.Dense(patterns, shape), 32),
    }
    x = torch.stack([photograph(64, name) for name in ("camera", "astronaut", "coins")])
    for name, (A, unit) in candidates.items():
        losses = []
        for sigma in (0.01 * unit, 0.05 * unit):
            f = with_noise(A(x), sigma)
            grid = torch.logspace(-0.5, 1.5, 11) / (sigma * unit)
            scores = torchtv.psnr(torchtv.reconstruct(f.expand(11, *f.shape), A, mu=grid), x)
            chosen = [torchtv.reconstruct(f, A, noise=sigma), torchtv.reconstruct(f, A, mu="auto")]
            losses.append(scores.amax(0) - torchtv.psnr(torch.stack(chosen), x))
        u = chosen[0]
        drift = max(
            float(
                torchtv.relative_error(torchtv.reconstruct(c * f, A, noise=c * sigma) / c, u).max()
            )
            for c in (1e-6, 1e6)
        )
        yield [name, *(f"{loss:.2f} dB" for loss in torch.cat(losses, 1).amax(1)), f"{drift:.0e}"]


def multi_coil() -> Iterator[list[str]]:
    x, maps = brain()[::2, ::2], coil_maps(8, 128)
    masks = {
        "Cartesian": operators.cartesian_mask((128, 128), 0.25, centered=True),
        "Variable density": operators.variable_density_mask((128, 128), 0.25, centered=True),
    }
    for name, mask in masks.items():
        A = operators.Fourier(mask, centered=True, coils=maps)
        f, weights = with_noise(A(x), 0.005), (1e-4, 3e-4, 1e-3, 2e-3, 4e-3, 1e-2)
        ours = [torchtv.reconstruct(f, A, mu=1 / weight) for weight in weights]
        options = {"weights": mask.float().numpy(), "max_iter": 1000, "show_pbar": False}
        theirs = [
            torch.from_numpy(
                sigpy.mri.app.TotalVariationRecon(f.numpy(), maps.numpy(), weight, **options).run()
            )
            for weight in weights
        ]
        best = [torchtv.psnr(torch.stack(images), x).max(0) for images in (ours, theirs)]
        yield [name, *(f"{score:.2f} dB (λ = {weights[index]:g})" for score, index in best)]


def single_pixel(path: Path, picture: Path | None) -> Iterator[list[str]]:
    """Three levels of Haar coefficients: keep the coarsest 16 × 16, and random others to 30%."""

    def invert(W: np.ndarray) -> np.ndarray:
        details = [
            (-W[..., n : 2 * n, :n], -W[..., :n, n : 2 * n], W[..., n : 2 * n, n : 2 * n])
            for n in (8, 16, 32)
        ]
        return pywt.waverec2([W[..., :8, :8], *details], "haar")

    W = scipy.io.loadmat(path, variable_names=["W"])["W"][:64, :64]
    patterns = invert(np.eye(4096).reshape(-1, 64, 64)).reshape(4096, 4096)
    full = torch.from_numpy(invert(W.astype(float)))
    for seed in range(3):
        priority = np.random.default_rng(seed).random((64, 64))
        priority[:16, :16] = -1
        rows = priority.ravel().argsort()[: round(0.3 * 4096)]
        A, f = operators.Dense(patterns[rows], (64, 64)), torch.from_numpy(W.ravel()[rows])
        images = {"Zero-filled": A.adjoint(f), "Reconstructed": torchtv.reconstruct(f, A)}
        peak = float(full.max())
        yield [f"{seed}", *(f"{torchtv.psnr(u, full, peak=peak):.2f} dB" for u in images.values())]
    if picture:
        write_panels(picture, {k: u / peak for k, u in {"Full inversion": full, **images}.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--camera", type=Path, help="Jaszczak_Haar_4_128x128.mat, from SPIRiT")
    parser.add_argument("--picture", type=Path, help="where to draw the camera's images")
    options = parser.parse_args()
    if options.camera:
        rows = single_pixel(options.camera, options.picture)
        print_table(["Draw", "Zero-filled", "`reconstruct`"], rows)
    header = ["Operator", "`noise=σ`", '`mu="auto"`', "Change when scaled by 1e±6"]
    print_table(header, choice_of_mu())
    print_table(["8 coils, fourfold", "torchtv", "SigPy"], multi_coil())


if __name__ == "__main__":
    main()

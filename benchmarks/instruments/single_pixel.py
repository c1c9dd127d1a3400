"""A real single-pixel camera's scan, from a share of its readings."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pywt
import scipy.io
import torch

import torchtv
from benchmarks.common import Options, print_table
from torchtv import operators
from torchtv.io.reports import write_figure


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
        write_figure(picture, torchtv.plot.compare(images, full, peak=peak))


def main(options: Options) -> None:
    picture = options.output and options.output / "single_pixel.png"
    rows = single_pixel(options.path("single_pixel/Jaszczak_Haar_4_128x128.mat"), picture)
    print_table(["Draw", "Zero-filled", "`reconstruct`"], rows)

"""How the share of τ that `reconstruct` starts with off the grid bears on its iterations."""

from collections.abc import Iterator

import torch
from torch import Tensor

import torchtv
from benchmarks.common import Options, brain, coil_maps, photograph, print_table, spokes, with_noise
from benchmarks.speed.jobs import scene
from torchtv.operators import NUFFT
from torchtv.solvers import balancing

SHARES, SHAPE = (1, 0.7, 0.5, 0.35), (96, 96)


def scans() -> Iterator[tuple[str, Tensor, NUFFT, float, float]]:
    """A name, the image, its operator, the noise and μ."""
    yield "Radial, 8 coils", scene(96), NUFFT(spokes(26, 96), SHAPE, coil_maps(8, 96)), 0.01, 300
    A = NUFFT(spokes(40, 96), SHAPE, coil_maps(4, 96))
    yield "Radial, 4 coils", photograph(96, "astronaut"), A, 0.003, 1000
    yield "Radial, phantom", torchtv.phantom(96), NUFFT(spokes(20, 96), SHAPE), 0.01, 200
    yield "Radial, brain", brain()[::2, ::2], NUFFT(spokes(50, 128), (128, 128)), 0.02, 80
    points = 0.15 * torch.randn(3000, 2, generator=torch.Generator().manual_seed(0))
    yield "Random points", photograph(96), NUFFT(points.clamp(-0.5, 0.5), SHAPE), 0.005, 500


def row(name: str, x: Tensor, A: NUFFT, noise: float, mu: float) -> list[str]:
    f, cells = with_noise(A(x := x + 0j), noise), [name]
    best = torchtv.psnr(torchtv.reconstruct(f, A, mu=mu, tol=2e-4), x)
    for balancing._UNEVEN in SHARES:
        found = torchtv.solve(f, A, mu=mu)
        cells.append(f"{int(found.iterations)}, {torchtv.psnr(found.image, x) - best:+.2f} dB")
    return cells


def main(options: Options) -> None:
    print_table(["Iterations and gap", *map(str, SHARES)], (row(*scan) for scan in scans()))

"""Where `reconstruct` stops by itself, on images that played no part in choosing its constants."""

import functools
import multiprocessing
import warnings
from collections.abc import Callable

import scipy.sparse.linalg
import torch
from skimage import data, transform
from torch import Tensor

import torchtv
from benchmarks.common import (
    Options,
    coil_maps,
    gaussian_kernel,
    half_turn,
    photograph,
    print_table,
    radon_matrix,
    score,
    spokes,
    with_noise,
)
from torchtv import operators as ops

SIZE = 80
SHAPE = (SIZE, SIZE)
MUS = (3, 10, 30, 100, 300, 1e3, 3e3, 1e4, 3e4, 1e5)
PRIORS = {"tv": torchtv.TV, "wavelets": torchtv.Wavelets, "prior": torchtv.Filters.pretrained}
MARGIN, EXACT = 0.1, 60  # dB


def random_mask(share: float) -> Tensor:
    return torch.rand(SHAPE) < share


def scratches() -> Tensor:
    mask = torch.ones(SHAPE)
    mask[20:23], mask[:, 40:42], mask[45:53, 10:20] = 0, 0, 0
    return mask


def as_function(A: ops.Operator) -> ops.Operator:
    return ops.Function(A, A.adjoint, A.shape)


OPERATORS: dict[str, Callable[[], ops.Operator]] = {
    "DCT, 15%": lambda: ops.PartialDCT(SHAPE, 0.15, seed=5),
    "DCT, 50%": lambda: ops.PartialDCT(SHAPE, 0.5, seed=6),
    "Hadamard, 0/1": lambda: ops.Hadamard((64, 64), 0.35, patterns="binary") / 32,
    "Gaussian, raw": lambda: ops.Gaussian((40, 40), 0.4, orthonormal=False),
    "Dense, 0/1": lambda: ops.Dense(torch.rand(600, 1600) < 0.5, (40, 40)) / 20,
    "Blocks": lambda: ops.Block(ops.Gaussian((20, 20), 0.3).matrix, SHAPE, 20),
    "Inpainting, 20% kept": lambda: ops.Mask(random_mask(0.2)),
    "Inpainting, 60% kept": lambda: ops.Mask(random_mask(0.6)),
    "Inpainting, scratches": lambda: ops.Mask(scratches()),
    "Denoising": lambda: ops.Identity(SHAPE),
    "Fourier, radial": lambda: ops.Fourier(ops.radial_mask(SHAPE, 20)),
    "Fourier, real": lambda: ops.Fourier(ops.variable_density_mask(SHAPE, 0.3, seed=3), real=True),
    "Fourier, 6 coils": lambda: ops.Fourier(
        ops.variable_density_mask(SHAPE, 0.3), coils=coil_maps(6, SIZE)
    ),
    "Blur": lambda: ops.Blur(torch.ones(5, 5) / 25, SHAPE),
    "Blur, valid": lambda: ops.Blur(gaussian_kernel(1.0), SHAPE, "valid"),
    "Blur as a `Function`": lambda: as_function(ops.Blur(gaussian_kernel(1.2), SHAPE)),
    "CT, 24 views": lambda: ops.Radon(SHAPE, half_turn(24)) / 8,
    "CT through `Sparse`": lambda: ops.Sparse(radon_matrix(SIZE, 30) / 8, SHAPE),
    "CT through `SciPy`": lambda: ops.SciPy(
        scipy.sparse.linalg.aslinearoperator(radon_matrix(48, 20) / 8), (48, 48)
    ),
    "DCT of a blur": lambda: ops.PartialDCT(SHAPE, 0.5) @ ops.Blur(torch.ones(2, 2) / 4, SHAPE),
    "Fourier as a `Function`": lambda: as_function(ops.Fourier(ops.cartesian_mask(SHAPE, 0.45))),
    "Radial, 20 spokes": lambda: ops.NUFFT(spokes(20, 48), (48, 48)) / 4,
    "Downsampling by 2": lambda: 2 * ops.Downsample(SHAPE, 2),
}


@functools.cache
def images(size: int) -> Tensor:
    """Seven photographs and three phantoms."""
    names = ("moon", "page", "clock", "cell", "grass", "immunohistochemistry", "hubble_deep_field")
    shapes = (data.horse() * 0.6 + 0.2, data.binary_blobs(size, 0.2, rng=2) * 0.7 + 0.1)
    drawn = [torch.from_numpy(transform.resize(x, (size, size), order=0)).float() for x in shapes]
    return torch.stack([*(photograph(size, name) for name in names), torchtv.phantom(size), *drawn])


def row(prior: str, name: str) -> tuple[object, ...]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    index = list(OPERATORS).index(name)
    torch.manual_seed(100 + index)
    A, mu = OPERATORS[name](), torch.tensor(MUS).roll(3 * index + 1)
    x = images(A.shape[0])
    f = torch.stack([with_noise(y, min(max(1 / m, 1e-3), 0.1)) for y, m in zip(A(x), mu.tolist())])
    wide = f.to(torch.complex128 if f.is_complex() else torch.float64)
    gaps, counts, stopped, R = [], [], 0, PRIORS[prior]()
    for k in range(len(x)):
        solution = torchtv.solve(f[k], A, mu=mu[k], regularizer=R)
        best = torchtv.reconstruct(wide[k], A, mu=mu[k], regularizer=R, tol=2e-5, max_iter=2500)
        ours, goal = (float(score(u, x[k], A)) for u in (solution.image, best))
        gaps.append(0.0 if ours > EXACT else ours - goal)
        counts.append(int(solution.iterations))
        stopped += not solution.converged
    counts.sort()
    missed = sum(abs(gap) > MARGIN for gap in gaps)
    return (
        name,
        f"{counts[0]}, {counts[5]}, {counts[-1]}",
        f"{max(gaps, key=abs):+.2f} dB",
        missed,
        stopped,
    )


def main(options: Options) -> None:
    prior, names = (options.models or ["tv"])[0], options.chosen(OPERATORS)
    header = [
        "Operator",
        "Iterations: least, median, most",
        "Worst gap",
        "Beyond 0.1 dB",
        "At `max_iter`",
    ]
    with multiprocessing.get_context("spawn").Pool(torch.get_num_threads()) as pool:
        print_table(header, pool.imap(functools.partial(row, prior), names))

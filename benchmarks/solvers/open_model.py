"""TGV beside TV on a smooth specimen, and Barzilai-Borwein steps beside the paper's τ."""

from collections.abc import Iterator
from functools import partial

import torch
from skimage import data
from torch import Tensor

import torchtv
from benchmarks.common import Options, best_times, photographs, print_table, with_noise
from torchtv import operators

MUS = (2.0 ** torch.arange(1, 6, 0.25)).tolist()


def smooth_specimen() -> Iterator[list[str]]:
    x = torch.from_numpy(data.cell()[310:438, 364:492] / 255).float()  # the cell itself
    y, A = with_noise(x + 1e-9, 0.05), operators.PartialDCT(x.shape, 0.2)
    denoising, sensing = {}, {}
    for kind in (torchtv.TV, torchtv.TGV):
        jobs = [
            partial(torchtv.denoise, y, mu=mu, regularizer=kind(boundary="neumann")) for mu in MUS
        ]
        denoising[kind.__name__] = max(jobs, key=lambda job: float(torchtv.psnr(job(), x)))
        sensing[kind.__name__] = partial(torchtv.reconstruct, A(x), A, regularizer=kind())
    for name, pair in (("Denoising, σ = 0.05, best μ", denoising), ("DCT, 20%, defaults", sensing)):
        scores, times = [torchtv.psnr(job(), x) for job in pair.values()], best_times(pair)
        yield [name, *(f"{s:.1f} dB" for s in scores), f"{times['TGV'] / times['TV']:.1f}×"]


def iterations_to_one_percent(f: Tensor, A: operators.Operator, **options: object) -> Tensor:
    mu = 500 * 0.3 / float(A.gain(A.adjoint(f))) ** 2  # 500 for orthonormal rows
    best, errors = torchtv.reconstruct(f, A, mu=mu, tol=1e-5), []
    torchtv.IADM(mu, tol=0, max_iter=2000, **options).solve(
        f, A, callback=lambda _, u: errors.append(torchtv.relative_error(u, best))
    )
    return (torch.stack(errors).cummin(0).values >= 0.01).sum(0) + 1


def spectral_steps() -> Iterator[list[str]]:
    """An iteration uses A and Aᵀ once each, with either rule."""
    x = photographs(4, 64)
    kinds = {
        "DCT": operators.PartialDCT((64, 64), 0.3),
        "Raw Gaussian": operators.Gaussian((64, 64), 0.3, orthonormal=False),
    }
    for name, A in kinds.items():
        for beta in (16, 64):
            counts = (iterations_to_one_percent(A(x), A, beta=beta, tau=t) for t in (None, "bb"))
            yield [f"{name}, β = {beta}", *(", ".join(map(str, n.tolist())) for n in counts)]


def main(options: Options) -> None:
    print_table(["A 128² crop of `cell`", "TV", "TGV", "TGV's time over TV's"], smooth_specimen())
    print_table(["Iterations to 1%, four photographs", "τ = 1.9/‖A‖²", '`"bb"`'], spectral_steps())

"""IADM and FTVCS on any operator: how near the bare call comes, and what the metric saves."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchtv
from benchmarks.common import (
    Options,
    best_times,
    gaussian_kernel,
    half_turn,
    photograph,
    print_table,
    with_noise,
)
from torchtv import operators

SHAPE, MOST = (64, 64), 3000


def cases() -> Iterator[tuple[str, operators.Operator]]:
    yield "Gaussian blur", operators.Blur(gaussian_kernel(1.5), SHAPE)
    yield "CT, 24 views", operators.Radon(SHAPE, half_turn(24))
    yield "Fourier, 25%", operators.Fourier(operators.variable_density_mask(SHAPE, 0.25))
    yield "Hadamard, ±1", operators.Hadamard(SHAPE, patterns="signed")
    yield "Hadamard, 0/1", operators.Hadamard(SHAPE, patterns="binary")
    patterns = torch.rand(1229, 4096, generator=torch.Generator().manual_seed(0)) < 0.5
    yield "Dense, ±1", operators.Dense(2.0 * patterns - 1, SHAPE)
    yield "Dense, 0/1", operators.Dense(patterns, SHAPE)


def measured(A: operators.Operator, x: Tensor, share: float) -> tuple[Tensor, float]:
    sigma = share * float(A.gain(A.adjoint(A(x))))
    return with_noise(A(x), sigma), sigma


def iterations(f: Tensor, A: operators.Operator, sigma: float, precondition: bool) -> str:
    """To 1% of the minimiser, at the best β."""
    best, fewest = torchtv.solve(f, A, noise=sigma, tol=1e-5), MOST

    def watch(iteration: int, u: Tensor) -> None:
        if torchtv.relative_error(u, best.image) < 0.01:
            raise StopIteration(iteration)

    for beta in (16, 4, 64, 1, 256):
        solver = torchtv.IADM(best.mu, beta=beta, tol=0, max_iter=fewest, precondition=precondition)
        try:
            solver.solve(f, A, callback=watch)
        except StopIteration as arrival:
            fewest = arrival.value
    return f"{'over ' * (fewest == MOST)}{fewest}"


def metric_row(name: str, A: operators.Operator) -> list[str]:
    f, sigma = measured(A, photograph(64), 0.01)
    return [name, *(iterations(f, A, sigma, precondition) for precondition in (False, True))]


def automatic_row(name: str, A: operators.Operator) -> list[str]:
    """At worst over two photographs, clean and noisy data, and three scales."""
    losses: dict[type, list[tuple[float, int]]] = {
        x: [] for x in (torchtv.IADM, torchtv.FTVCS, torchtv.ADMM, torchtv.TwIST)
    }
    for picture, share, scale in (
        ("camera", 0, 1),
        ("camera", 0.01, 1e4),
        ("coins", 0, 1e-4),
        ("coins", 0.03, 1),
    ):
        f, sigma = measured(A, x := photograph(64, picture), share)
        told = {"noise": sigma * scale} if share else {}
        reference = torchtv.psnr(torchtv.reconstruct(f * scale, A, **told) / scale, x)
        for kind, found in losses.items():
            solution = kind().solve(f * scale, A, **told)
            loss = reference - torchtv.psnr(solution.image / scale, x)
            found.append((float(loss), int(solution.iterations) if solution.converged else -1))
    return [name, *(f"{max(x)[0]:.2f} dB, {sorted(n for _, n in x)}" for x in losses.values())]


@torch.no_grad()
def main(options: Options) -> None:
    header = ["Loss against `reconstruct`, and iterations", "IADM", "FTVCS", "ADMM", "TwIST"]
    print_table(header, (automatic_row(*case) for case in cases()))
    print_table(["Time at 128², told the noise", "Time", "Ratio"], time_rows())
    header = ["Iterations to 1%", "The paper's step", "`precondition=True`"]
    print_table(header, (metric_row(*case) for case in cases()))


def time_rows() -> Iterator[list[str]]:
    A = operators.PartialDCT((128, 128))
    for sigma in (0.001, 0.01):
        f = with_noise(A(photograph(128)), sigma)
        methods = {
            "reconstruct": torchtv.reconstruct,
            "IADM": torchtv.IADM(),
            "FTVCS": torchtv.FTVCS(),
        }
        times = best_times({k: partial(x, f, A, noise=sigma) for k, x in methods.items()})
        for name, x in times.items():
            yield [f"{name}, σ = {sigma}", f"{1e3 * x:.1f} ms", f"{x / times['reconstruct']:.1f}×"]

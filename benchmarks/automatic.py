"""IADM and FTVCS on any operator: what the metric saves, and how near `automatic=True` comes."""

import argparse
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

import torchtv
from benchmarks.common import gaussian_kernel, half_turn, photograph, print_table, with_noise
from torchtv import operators
from torchtv.solvers import linearized

SHAPE, MOST = (64, 64), 3000


def cases() -> Iterator[tuple[str, operators.Operator]]:
    yield "Gaussian blur", operators.Blur(gaussian_kernel(1.5), SHAPE)
    yield "CT, 24 views", operators.Radon(SHAPE, half_turn(24))
    yield "Fourier, 25%", operators.Fourier(operators.variable_density_mask(SHAPE, 0.25))
    yield "Hadamard, ±1", operators.Hadamard(SHAPE, patterns="signed")
    yield "Hadamard, 0/1", operators.Hadamard(SHAPE, patterns="binary")
    patterns = torch.rand(1229, 4096, generator=torch.Generator().manual_seed(0)) < 0.5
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
    losses: dict[type, list[tuple[float, int]]] = {torchtv.IADM: [], torchtv.FTVCS: []}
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
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ramp", type=int, default=linearized._RAMP)
    parser.add_argument("--first-beta", type=float, default=linearized._FIRST_BETA)
    parser.add_argument("--no-metric", action="store_true", help="skip the first table")
    options = parser.parse_args()
    linearized._RAMP, linearized._FIRST_BETA = options.ramp, options.first_beta
    warnings.simplefilter("ignore")
    if not options.no_metric:
        header = ["Iterations to 1%", "The paper's step", "`precondition=True`"]
        print_table(header, (metric_row(*case) for case in cases()))
    header = ["Loss against `reconstruct`, and iterations", "IADM", "FTVCS"]
    print_table(header, (automatic_row(*case) for case in cases()))


if __name__ == "__main__":
    main()

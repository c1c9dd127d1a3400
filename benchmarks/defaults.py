"""Where `reconstruct` stops by itself, against its own converged result, on eight photographs."""

import warnings
from collections.abc import Iterator

import torch

import torchtv
from benchmarks.common import coil_maps, photographs, print_table, with_noise
from torchtv import operators

SIZE = 128


def problems() -> Iterator[tuple[str, operators.Operator, float]]:
    shape = (SIZE, SIZE)
    for ratio in (0.1, 0.3, 0.7):
        yield f"DCT, {ratio:.0%}", operators.PartialDCT(shape, ratio), 500
    for mu in (3, 10_000):
        yield "DCT, 30%", operators.PartialDCT(shape, 0.3), mu
    yield "Hadamard, 30%", operators.Hadamard(shape, 0.3), 500
    matrix = operators.Gaussian((32, 32), 0.25).matrix
    yield "Blocks, 25%", operators.Block(matrix, shape, block=32), 500
    kept = torch.rand(shape, generator=torch.Generator().manual_seed(0)) < 0.3
    yield "Inpainting, 30% kept", operators.Mask(kept), 500
    mask = operators.variable_density_mask(shape, 0.25)
    yield "Fourier, 25%", operators.Fourier(mask), 500
    yield "The same, 8 coils", operators.Fourier(mask, coils=coil_maps(8, SIZE)), 500


def rows() -> Iterator[tuple[str, ...]]:
    x = photographs(8, SIZE)
    for name, A, mu in problems():
        f = with_noise(A(x), 0.001)
        solution = torchtv.solve(f, A, mu=mu)
        converged = torchtv.reconstruct(f, A, mu=mu, tol=1e-5, max_iter=1000)
        gaps = torchtv.psnr(solution.image.real, x) - torchtv.psnr(converged.real, x)
        distance = torchtv.relative_error(solution.image, converged)
        iterations = f"{solution.iterations.min()} to {solution.iterations.max()}"
        yield name, f"{mu:g}", iterations, f"{gaps.min():+.2f} dB", f"{distance.max():.2%}"


def main() -> None:
    warnings.simplefilter("ignore", torchtv.ConvergenceWarning)
    print_table(["Operator", "μ", "Iterations", "Worst gap", "Worst distance"], rows())


if __name__ == "__main__":
    main()

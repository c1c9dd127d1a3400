"""How soon `reconstruct` stops, and where. Iterations are counted, never timed."""

import pytest
import torch
from reference import distance, noisy
from skimage import data, transform
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import operators as ops

SHAPE = (64, 64)


@pytest.fixture(scope="module")
def photograph():
    return torch.from_numpy(transform.resize(data.camera(), SHAPE)).float()


def inpainting():
    return ops.Mask(torch.rand(SHAPE, generator=torch.Generator().manual_seed(0)) < 0.3)


@pytest.mark.parametrize(
    ("make", "mu", "most"),
    [
        (lambda: ops.PartialDCT(SHAPE, 0.3), 500, 24),
        (lambda: ops.PartialDCT(SHAPE, 0.3), 1e4, 26),
        (lambda: ops.PartialDCT(SHAPE, 0.3), 3, 100),
        (lambda: ops.PartialDCT(SHAPE, 0.1), 500, 50),
        (lambda: ops.PartialDCT(SHAPE, 0.8), 1e5, 24),
        (lambda: ops.Block(torch.rand(64, 256).round(), SHAPE, block=16), 10, 40),
        (inpainting, 500, 150),
    ],
)
def test_it_stops_soon_and_close_to_admm(photograph, make, mu, most):
    A = make()
    f = noisy(A(photograph), 0.001).float()
    solution, best = torchtv.solve(f, A, mu=mu), torchtv.ADMM(mu, tol=3e-5)(f, A)
    assert solution.iterations <= most and distance(solution.image, best) < 1e-2
    assert torchtv.psnr(solution.image, photograph) > torchtv.psnr(best, photograph) - 0.1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_of_the_image_change_nothing(photograph, scale):
    A = ops.PartialDCT(SHAPE, 0.3)
    plain = torchtv.solve(A(photograph), A, mu=500)
    scaled = torchtv.solve(A(scale * photograph), A, mu=500 / scale)
    assert scaled.iterations == plain.iterations
    assert_close(scaled.image / scale, plain.image, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["dct", "mask", "coils"])
def test_the_long_steps_are_stable_on_a_faint_checkerboard(name):
    """That is where ‖D‖ is attained, and where no projection limits λ."""
    A = build(name, (8, 8))
    board = 1 + 0.01 * ((torch.arange(8)[:, None] + torch.arange(8)) % 2).double()
    solution = torchtv.solve(A(board), A, mu=20, tol=1e-8)
    best = torchtv.ADMM(20, tol=1e-8)(A(board), A)
    assert solution.converged and distance(solution.image, best) < 1e-6


def test_a_wrong_adjoint_is_reported(photograph):
    A = ops.PartialDCT(SHAPE, 0.3)
    with pytest.raises(torchtv.DivergenceError, match="check_adjoint"):
        torchtv.reconstruct(A(photograph), ops.Function(A, lambda f: -A.adjoint(f), shape=SHAPE))

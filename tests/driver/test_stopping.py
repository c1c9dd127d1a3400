"""How soon `reconstruct` stops, and where. Iterations are counted, never timed."""

import math

import pytest
import torch
from hypothesis import given, strategies as st
from reference import distance, minimiser, noisy, scene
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
def test_the_steps_are_stable_on_a_faint_checkerboard(name):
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


exponents = st.integers(-4, 4).map(lambda k: 16.0**k)  # powers of two scale without rounding
both_rules = pytest.mark.parametrize("name", ["reconstruct", "admm"])


def solve(name, f, A, mu, regularizer=None, **options):
    if name == "admm":
        return torchtv.ADMM(mu, regularizer=regularizer, tol=1e-3).solve(f, A, **options)
    return torchtv.solve(f, A, mu=mu, regularizer=regularizer, **options)


@both_rules
@given(
    kind=st.sampled_from(["dct", "identity", "fourier", "radon"]),
    image=exponents,
    gain=exponents,
    weight=exponents,
    axes=exponents,
)
def test_no_unit_changes_the_stop(name, kind, image, gain, weight, axes):
    A = build(kind, (10, 12))
    f, weights = noisy(A(scene(10, 12))), 0.5 + scene(10, 12).flip(0)

    def run(image, gain, weight, axes):
        tv = torchtv.TV(axis_weights=(0.5 * axes, axes))
        mu = 40 * weight * axes / (image * gain**2)
        return solve(name, image * gain * f, gain * A, mu, tv, weight=weight * weights)

    plain, scaled = run(1, 1, 1, 1), run(image, gain, weight, axes)
    assert scaled.iterations == plain.iterations
    assert distance(scaled.image / image, plain.image) < 1e-4


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@both_rules
@given(
    kind=st.sampled_from(["dct", "identity", "hadamard"]),
    peak=st.sampled_from([30.0, 3000.0, -3000.0]),
    place=st.integers(0, 255),
)
def test_a_bright_pixel_does_not_hide_the_scene(name, kind, peak, place):
    A, x = build(kind, (16, 16)), scene(16, 16)
    x.view(-1)[place] = peak
    f = noisy(A(x))
    best = minimiser(f, A, 200)
    rest = x != peak
    assert distance(solve(name, f.float(), A, 200).image[rest], best[rest]) < 0.01


def test_pixels_that_no_coil_sees_do_not_hold_it_up(photograph):
    down, across = torch.meshgrid(*[torch.linspace(-1, 1, 64)] * 2, indexing="ij")
    inside = down**2 + across**2 < 0.4
    coils = torch.stack([torch.polar(1 + x / 2, x) for x in (down, -down, across, -across)]) / 2
    mask = ops.variable_density_mask(SHAPE, 0.4)
    whole, cropped = (ops.Fourier(mask, coils=coils * seen) for seen in (1, inside))
    f = noisy(cropped(photograph))
    solution, best = (torchtv.solve(f, cropped, mu=200, tol=tol) for tol in (None, 1e-5))
    usual = torchtv.solve(noisy(whole(photograph)), whole, mu=200)
    assert solution.iterations <= 2 * usual.iterations
    assert distance(solution.image[inside], best.image[inside]) < 3e-3


def test_a_blur_as_a_function_needs_as_few_iterations(photograph):
    A = ops.Blur(torch.ones(5, 5) / 25, SHAPE)
    f = noisy(A(photograph))
    own, probed = (torchtv.solve(f, B, mu=500) for B in (A, ops.Function(A, A.adjoint, SHAPE)))
    assert probed.iterations <= 1.5 * own.iterations and distance(probed.image, own.image) < 3e-3


@pytest.mark.parametrize("mu", [100, math.inf])
def test_the_rounding_of_a_dominant_mean_does_not_hold_it_up(photograph, mu):
    A = ops.Dense(torch.rand(1200, 4096) < 0.5, SHAPE)
    f = A(photograph)
    probed = torchtv.solve(f, ops.Function(A, A.adjoint, SHAPE), mu=mu, max_iter=200)
    assert probed.converged
    assert distance(probed.image, torchtv.reconstruct(f.double(), A, mu=mu, tol=1e-4)) < 1e-3


@pytest.mark.parametrize(
    ("make", "hidden", "background"),
    [
        (lambda: ops.Blur(torch.ones(5, 5) / 25, (40, 40)), False, 1000),
        (lambda: ops.Dense(torch.rand(600, 1600) < 0.5, (40, 40)) / 20, False, 1000),
        (lambda: ops.Dense(torch.rand(600, 1600) < 0.5, (40, 40)) / 20, True, 30),
        (lambda: ops.Gaussian((40, 40), 0.4, orthonormal=False), True, 30),
    ],
)
def test_a_bright_background_costs_little_in_float32(photograph, make, hidden, background):
    A, x = make(), photograph[8:48, 12:52]
    f = noisy(A(x.double() + background), 1e-3)
    best = torchtv.reconstruct(f, A, mu=1e5, tol=1e-4) - background
    ours = torchtv.solve(f.float(), ops.Function(A, A.adjoint, A.shape) if hidden else A, mu=1e5)
    assert ours.converged
    assert torchtv.psnr(ours.image.double() - background, x) > torchtv.psnr(best, x) - 0.3


def test_an_iteration_uses_the_operator_once_each_way(photograph):
    A, uses = ops.Radon(SHAPE, torch.arange(16) * math.pi / 16), []
    counted = ops.Function(
        lambda x: uses.append("A") or A(x), lambda f: uses.append("At") or A.adjoint(f), SHAPE
    )
    f, totals = A(photograph), []
    for count in (1, 5, 15):
        uses.clear()
        torchtv.reconstruct(f, counted, mu=5, tol=0, max_iter=count)
        totals.append((uses.count("A"), uses.count("At")))
    assert (totals[2][0] - totals[1][0], totals[2][1] - totals[1][1]) == (10, 10)

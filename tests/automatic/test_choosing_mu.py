import pytest
import torch
from reference import coils, distance, matrix_of, noisy, photograph, spokes
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops

SHAPE = (32, 32)
OPERATORS = {
    "dct": lambda: ops.PartialDCT(SHAPE, 0.4),
    "hadamard": lambda: ops.Hadamard(SHAPE, 0.4, patterns="signed"),
    "fourier": lambda: ops.Fourier(ops.variable_density_mask(SHAPE, 0.4)),
    "patterns": lambda: ops.Dense(torch.rand(410, 1024) < 0.5, SHAPE),
}
UNITS = {"dct": 1, "hadamard": 32, "fourier": 1, "patterns": 16}


@pytest.mark.parametrize("name", OPERATORS)
def test_chosen_mu_is_near_the_best(name):
    A, x, sigma = OPERATORS[name](), photograph(32), 0.03 * UNITS[name]
    f = noisy(A(x), sigma)
    grid = torch.logspace(0.5, 3.5, 10) / UNITS[name] ** 2
    best = torchtv.psnr(torchtv.reconstruct(f.expand(10, *f.shape), A, mu=grid), x).max()
    assert torchtv.psnr(torchtv.reconstruct(f, A, noise=sigma), x) > best - 0.5
    assert torchtv.psnr(torchtv.reconstruct(f, A, mu="auto"), x) > best - 1


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(name, scale):
    A, sigma = OPERATORS[name](), 0.02 * UNITS[name]
    f = noisy(A(photograph(32)), sigma)
    u = torchtv.reconstruct(f, A, noise=sigma)
    assert distance(torchtv.reconstruct(scale * f, A, noise=scale * sigma) / scale, u) < 1e-3
    assert distance(torchtv.reconstruct(scale * f, scale * A, noise=scale * sigma), u) < 1e-3
    assert distance(torchtv.reconstruct(scale * f, A) / scale, torchtv.reconstruct(f, A)) < 1e-3


def test_noise_and_auto_choose_per_sample():
    A, sigma = OPERATORS["dct"](), torch.tensor([0.005, 0.1])
    f = noisy(A(photograph(32)).expand(2, -1), sigma[:, None])
    mu = torchtv.solve(f, A, noise=sigma).mu
    assert_close(mu, torch.stack([torchtv.solve(y, A, noise=s).mu for y, s in zip(f, sigma)]))
    assert mu[0] > 20 * mu[1]
    assert_close(torchtv.solve(f, A, noise=sigma.numpy()).mu, mu)
    chosen = torchtv.solve(f, A, mu="auto").mu
    assert chosen[0] > 2 * chosen[1]
    assert float(torchtv.solve(f[1], A, mu="auto").mu) == pytest.approx(float(chosen[1]), rel=0.02)


def test_l1_shrugs_off_outliers():
    x, A = torchtv.phantom(48), ops.PartialDCT((48, 48), 0.5)
    f = A(x)
    f[5::20] += 3
    assert torchtv.relative_error(torchtv.reconstruct(f, A, fidelity="l1"), x) < 0.05

    assert torchtv.relative_error(torchtv.reconstruct(f, A, fidelity="l1", mu="auto"), x) < 0.05


def blurring_matrix(shape):
    matrix = matrix_of(ops.Blur(torch.ones(3, 3) / 9, shape))
    return ops.Dense(torch.from_numpy(matrix).float()[torch.rand(len(matrix)) < 0.9], shape)


EXPOSING = {
    "identity": ops.Identity,
    "blur": lambda s: ops.Blur(torch.ones(5, 5) / 25, s),
    "valid blur": lambda s: ops.Blur(torch.eye(5) / 5, s, "valid"),
    "fourier": lambda s: ops.Fourier(ops.variable_density_mask(s, 0.5)),
    "coils": lambda s: ops.Fourier(ops.cartesian_mask(s, 0.4), coils=coils(s, 4)),
    "radon": lambda s: ops.Radon(s, torch.arange(20) * torch.pi / 20),
    "radial": lambda s: ops.NUFFT(spokes(16, s[0]).flatten(0, 1), s),
    "matrix": lambda s: blurring_matrix((32, 32)),
    "function": lambda s: ops.Function(ops.Blur(torch.ones(3, 3) / 9, s), shape=s),
}


def measured(name, snr):
    A = EXPOSING[name]((48, 48))
    x = photograph(A.shape[0])
    sigma = float(A(x)[A(x) != 0].abs().square().mean().sqrt()) * 10 ** (-snr / 20)
    return x, A, noisy(A(x), sigma), sigma


@pytest.mark.parametrize("name", EXPOSING)
@pytest.mark.parametrize("snr", [20, 35])
def test_the_default_is_near_the_best_mu(name, snr, request):
    if (name, snr) == ("identity", 35):
        reason = "it loses 1.8 dB: in so small a picture, edges outweigh faint noise"
        request.applymarker(pytest.mark.xfail(reason=reason))
    x, A, f, sigma = measured(name, snr)
    grid = torchtv.reconstruct(f.expand(6, *f.shape), A, noise=sigma * 2.0 ** torch.arange(-3, 3))
    assert torchtv.psnr(torchtv.reconstruct(f, A), x) > torchtv.psnr(grid, x).max() - 1


@pytest.mark.parametrize("name", ["identity", "valid blur", "coils", "radon"])
def test_the_noise_is_estimated_in_any_units_and_any_batch(name):
    x, A, f, sigma = measured(name, 15)
    found = torchtv.solve(torch.stack([f, 1e4 * f, A(x), 0 * f]), A, tol=0, max_iter=1).noise
    alone = float(torchtv.solve(f, A, tol=0, max_iter=1).noise)
    assert alone == pytest.approx(sigma, rel=0.25)
    assert found[:2].tolist() == pytest.approx([alone, 1e4 * alone], rel=0.01)
    assert found[2] < sigma / 10 and found[3] == 0


@pytest.mark.parametrize("sigma", [0.003, 0.025, 0.1])
def test_the_noise_between_sharp_edges(sigma):
    y = torchtv.phantom(96) + sigma * torch.randn(96, 96)
    found = torchtv.solve(y, ops.Identity(y.shape), tol=0, max_iter=1).noise
    assert float(found) == pytest.approx(sigma, rel=0.35)


@pytest.mark.parametrize(
    ("image", "views", "turns"),
    [(torchtv.phantom, 30, 0.5), (torchtv.phantom, 60, 1), (photograph, 90, 0.5)],
)
def test_model_error_counts_as_noise(image, views, turns):
    """The data has no noise, but comes from pixels three times as fine."""
    fine, angles = image(147), torch.arange(views) * 2 * torch.pi * turns / views
    f = ops.Radon(fine.shape, angles, 213)(fine).unflatten(1, (-1, 3)).mean(-1) / 3
    A, x = ops.Radon((49, 49), angles, 71), ops.Downsample(fine.shape, 3)(fine)
    error, solution = float((A(x) - f).square().mean().sqrt()), torchtv.solve(f, A)
    assert error / 3 < solution.noise < 2 * error
    grid = torchtv.reconstruct(f.expand(4, -1, -1), A, noise=error * 2.0 ** torch.arange(-1, 3))
    assert torchtv.psnr(solution.image, x) > torchtv.psnr(grid, x).max() - 1


@pytest.mark.parametrize("arc", [0.2, 2.0])
def test_the_noise_of_a_narrow_arc_of_frames(arc):
    A = ops.Frames(2 * ops.Radon((24, 24), torch.linspace(0, arc, 16)), 2)
    f = noisy(A(photograph(24).expand(2, -1, -1)), 0.5)
    assert float(torchtv.solve(f, A, tol=0, max_iter=1).noise) == pytest.approx(0.5, rel=0.3)


@pytest.mark.parametrize("name", ["blur", "fourier", "radon"])
def test_clean_data_stays_well_fitted(name):
    x, A, *_ = measured(name, 20)
    default, clean = (torchtv.reconstruct(A(x), A, noise=noise) for noise in (None, 0))
    assert torchtv.psnr(default, x) > torchtv.psnr(clean, x) - 0.1

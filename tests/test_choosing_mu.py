import pytest
import torch
from reference import distance, noisy, photograph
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
    chosen = torchtv.solve(f, A, mu="auto").mu
    assert chosen[0] > 2 * chosen[1]
    assert float(torchtv.solve(f[1], A, mu="auto").mu) == pytest.approx(float(chosen[1]), rel=0.02)


def test_l1_shrugs_off_outliers():
    x, A = torchtv.phantom(48), ops.PartialDCT((48, 48), 0.5)
    f = A(x)
    f[5::20] += 3
    assert torchtv.relative_error(torchtv.reconstruct(f, A, fidelity="l1"), x) < 0.05

"""A denoiser as the prox."""

import numpy as np
import pytest
import torch
from reference import distance, matrix_of, scene
from torch import nn
from zoo import build

import torchtv
from torchtv import operators as ops

SOLVERS = [torchtv.IADM, torchtv.FTVCS, torchtv.ADMM]


@pytest.mark.parametrize("kind", SOLVERS)
def test_a_linear_denoiser_gives_ridge_regression(kind):
    """The prox of t · ½‖w‖² divides by 1 + t, and the level is a quarter of t."""
    A, prior = build("dct"), torchtv.DenoiserPrior(lambda x, s: x / (1 + 4 * s.view(-1, 1, 1, 1)))
    f, M, (mu, beta) = A(scene(7, 10)), matrix_of(A), (9.0, 4.0)
    ridge = beta / (1 + beta) if kind is torchtv.FTVCS else 1  # its penalty rounds the prior off
    wanted = np.linalg.solve(mu * M.T @ M + ridge * np.eye(70), mu * M.T @ f.numpy())
    u = kind(mu, beta=beta, regularizer=prior, tol=1e-7)(f, A)
    assert distance(u.flatten(), torch.from_numpy(wanted)) < 1e-4


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize(
    ("name", "planes", "seen"),
    [("dct", 1, 6), ("dct", 3, 2), ("fourier", 1, 12), ("fourier", 2, 6)],
)
def test_each_layer_trains_its_own_module(kind, name, planes, seen):
    A, shapes = build(name), set()
    cnns = [nn.Conv2d(planes, planes, 3, padding=1) for _ in range(3)]
    cnns[0].register_forward_pre_hook(lambda _, given: shapes.add(given[0].shape))
    net = torchtv.Unrolled(kind(regularizer=torchtv.DenoiserPrior(cnns)), 3)
    net(A(scene(2, 3, *A.shape)), A, noise=0.01).abs().sum().backward()
    assert shapes == {(seen, planes, *A.shape)}
    assert all(cnn.weight.grad.norm() > 0 for cnn in cnns[:-1])


def test_deepinverse_is_told_the_level_and_the_network_is_saved(tmp_path):
    from deepinv.models import DRUNet

    def prior():
        return torchtv.DenoiserPrior(DRUNet(1, 1, (2, 2, 2, 2), 1, pretrained=None))

    A, net = ops.PartialDCT((32, 32)), torchtv.Unrolled(torchtv.IADM(regularizer=prior()), 2)
    torchtv.save(net, tmp_path / "net")
    loaded, f = torchtv.load(tmp_path / "net", regularizer=prior()), A(torch.rand(2, 1, 32, 32))
    assert torch.equal(loaded(f, A), net(f, A))


def test_an_iteration_that_does_not_settle_says_so():
    A, prior = build("dct"), torchtv.DenoiserPrior(lambda x: x + 0.1 * (50 * x).sin())
    with pytest.warns(torchtv.ConvergenceWarning):
        torchtv.Implicit(torchtv.IADM(regularizer=prior, max_iter=20))(
            A(scene(7, 10)), A, noise=0.1
        )


@pytest.mark.parametrize("kind", SOLVERS)
def test_a_denoiser_that_would_drift_has_a_fixed_point(kind):
    A, push = build("dct"), 0.01 * torch.randn(7, 10).double()
    f, prior = A(scene(7, 10)), torchtv.DenoiserPrior(lambda x: x + push)
    near, far = (kind(regularizer=prior, tol=0, max_iter=n)(f, A, noise=0.01) for n in (200, 1000))
    assert distance(near, far) < 1e-3
    assert (far - torchtv.reconstruct(f, A, noise=0.01)).abs().max() < 0.5


def test_the_gradient_at_that_point_is_the_finite_difference():
    A, conv = build("dct"), nn.Conv2d(1, 1, 3, padding=1).double()
    prior = torchtv.DenoiserPrior(lambda x: x + 0.1 * conv(x).tanh())
    net = torchtv.Implicit(torchtv.IADM(regularizer=prior, tol=0, max_iter=600))
    f, step = A(scene(7, 10)), 1e-5 * torch.randn_like(conv.weight)

    def loss():
        return net(f, A, noise=0.01).square().sum()

    (slope,) = torch.autograd.grad(loss(), conv.weight)
    with torch.no_grad():
        conv.weight += step
        above = loss()
        conv.weight -= 2 * step
        assert (above - loss()) / 2 == pytest.approx(float((slope * step).sum()), rel=1e-3)

import numpy as np
import pytest
import torch
from reference import differences, distance, leaf, matrix_of, minimiser, noisy, scene
from torch.autograd import gradcheck
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import operators as ops

STARTED = {
    "iadm": lambda: torchtv.IADM(tol=0, max_iter=2),
    "ftvcs": lambda: torchtv.FTVCS(tol=0, max_iter=2),
    "admm": lambda: torchtv.ADMM(tol=0, max_iter=2),
    "twist": lambda: torchtv.TwIST(tol=0, max_iter=2),
    "unrolled": lambda: torchtv.Unrolled(torchtv.IADM(), 2),
    "reconstruct": lambda: lambda *a, x0: torchtv.reconstruct(*a, mu=500, tol=0, max_iter=2, x0=x0),
}


@pytest.mark.parametrize("name", STARTED)
def test_a_start_is_used_and_differentiable(name):
    solve, A = STARTED[name](), ops.PartialDCT((32, 32))
    x = torchtv.phantom(32)
    assert distance(solve(A(x), A, x0=x), x) < distance(solve(A(x), A, x0=None), x) / 2
    A = build("dct", (3, 4))
    f = A(scene(2, 3, 4))
    assert gradcheck(lambda x0: solve(f, A, x0=x0), leaf(torch.rand(3, 4)), fast_mode=True)
    with pytest.raises(ValueError, match=r"x0 must have the images' shape \(2, 3, 4\)"):
        solve(f, A, x0=torch.ones(4, 3))


def test_one_step_from_a_start_matches_dense_matrices():
    A, x0, (mu, beta, tau) = build("dct", (4, 5)), scene(4, 5), (9.0, 4.0, 0.7)
    f, M, u = A(scene(4, 5)), matrix_of(A), x0.flatten().numpy()
    D = np.stack([d.toarray() for d in differences((4, 5))])
    w = (D @ u) * (1 - 1 / (beta * np.linalg.norm(D @ u, axis=0))).clip(0)
    shift, D = mu / (beta * tau), D.reshape(-1, 20)
    right = D.T @ w.ravel() + shift * (u - tau * M.T @ (M @ u - f.numpy()))
    found = torchtv.FTVCS(mu, beta=beta, tau=tau, tol=0, max_iter=1)(f, A, x0=x0)
    assert_close(found.flatten().numpy(), np.linalg.solve(D.T @ D + shift * np.eye(20), right))


def test_any_start_leads_to_the_minimiser(monkeypatch):
    monkeypatch.setattr("torchtv.driver.batching.CHUNK_PIXELS", 70)
    A = build("dct")
    f = noisy(A(scene(7, 10)))
    starts = torch.stack([torch.zeros(7, 10), 5 * torch.randn(7, 10)])
    for u in torchtv.reconstruct(f.expand(2, -1), A, mu=60, x0=starts):
        assert distance(u, minimiser(f, A, 60)) < 0.01

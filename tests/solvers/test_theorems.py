"""The paper's iterations written out with dense matrices, and its three theorems on FTVCS."""

import numpy as np
import pytest
import torch
from reference import differences, distance, matrix_of, minimiser, noisy, scene

import torchtv
from torchtv import operators as ops

MU, BETA = 40.0, 16.0


@pytest.fixture
def problem():
    A = ops.PartialDCT((6, 9), 0.5)
    return noisy(A(scene(6, 9))), A


@pytest.mark.parametrize("solver", [torchtv.IADM, torchtv.FTVCS])
def test_steps_match_the_papers_equations(problem, solver):
    f, A = problem
    M, D = matrix_of(A), np.vstack([part.toarray() for part in differences(A.shape)])
    u, lam, shift = M.T @ f.numpy(), np.zeros(len(D)), MU / (BETA * 1.9)
    for _ in range(7):
        v = (D @ u + lam / BETA).reshape(2, -1)
        size = np.linalg.norm(v, axis=0)
        w = (np.maximum(size - 1 / BETA, 0) * v / size).ravel()
        right = D.T @ (w - lam / BETA) + shift * (u - 1.9 * M.T @ (M @ u - f.numpy()))
        u = np.linalg.solve(D.T @ D + shift * np.eye(len(u)), right)
        if solver is torchtv.IADM:
            lam = lam - BETA * (w - D @ u)
    ours = solver(MU, beta=BETA, tau=1.9, tol=0, max_iter=7)(f, A)
    assert distance(ours.flatten(), torch.from_numpy(u)) < 1e-12


def test_ftvcs_converges_from_any_start(problem):
    f, A = problem
    best, solver = minimiser(f, A, MU, beta=BETA), torchtv.FTVCS(MU, beta=BETA, tol=1e-10)
    for scale in (0, 1, 30):
        elsewhere = torchtv.FTVCS(tol=0, max_iter=1).solve(scale * torch.randn_like(f), A).state
        assert distance(solver.solve(f, A, state=elsewhere).image, best) < 1e-5


def test_the_zero_set_settles_and_the_error_then_falls_linearly(problem):
    f, A = problem
    images = []
    solver = torchtv.FTVCS(MU, beta=BETA, tol=0, max_iter=2000)
    solver.solve(f, A, callback=lambda _, u: images.append(u))
    u = torch.stack(images)
    zeros = torch.hypot(u.roll(-1, 1) - u, u.roll(-1, 2) - u) <= 1 / BETA
    settled = int((zeros != zeros[-1]).flatten(1).any(1).nonzero().max()) + 1
    assert settled < 200 and 0 < zeros[-1].sum() < zeros[-1].numel()
    errors = (u - u[-1]).flatten(1).norm(dim=1)[settled:]
    errors = errors[errors > 1e-10]
    factors = errors[1:] / errors[:-1]
    assert len(factors) > 50 and factors.max() < 0.99 and factors[-20:].std() < 1e-3

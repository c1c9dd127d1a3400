"""The manual's own prior and own solver solve and train."""

import re
from pathlib import Path

import cvxpy as cp
import pytest
import torch
from reference import differences, distance, matrix_of, minimiser, noisy, scene
from torch.testing import assert_close
from zoo import build

import torchtv


@pytest.fixture(scope="module")
def manual():
    page, names = (
        (Path(__file__).parents[2] / "docs/extending.md").read_text("utf-8"),
        {"__name__": "user"},
    )
    for block in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S):
        assert block.count("\n") <= 30
        exec(block, names)
    return names


@torch.no_grad()
def test_the_prior_reaches_its_minimiser(manual):
    A, u = build("dct"), cp.Variable(70)
    f, v = noisy(A(scene(7, 10))), sum(D.T @ D for D in differences(A.shape)) @ u
    cp.Problem(
        cp.Minimize(
            cp.norm1(v) + cp.sum_squares(v) / 2 + 30 * cp.sum_squares(matrix_of(A) @ u - f.numpy())
        )
    ).solve("CLARABEL")
    best, R = torch.from_numpy(u.value).view(A.shape), manual["Curvature"]()
    assert distance(torchtv.reconstruct(f, A, mu=60, regularizer=R, tol=1e-5), best) < 1e-3
    assert (
        distance(manual["CondatVu"](60, regularizer=R, tol=1e-4, max_iter=20_000)(f, A), best)
        < 1e-3
    )


@pytest.mark.parametrize("name", ["dct", "fourier"])
def test_the_solver_stops_near_the_minimiser_for_each_sample(manual, name):
    A, solver = build(name), manual["CondatVu"](60)
    f = noisy(A(torch.stack([scene(7, 10), 3 * scene(7, 10).flip(0)])))
    solution = solver.solve(f, A, history=True)
    assert solution.converged.all() and len(solution.history.objective) == solution.iterations.max()
    assert_close(solution.image[1], solver(f[1], A))
    assert distance(solution.image[0], minimiser(f[0], A, 60, complex=f.is_complex())) < 2e-3


def test_short_steps_do_not_pass_for_convergence(manual):
    A = build("dct")
    with pytest.warns(torchtv.ConvergenceWarning):
        assert not manual["CondatVu"](1e7, max_iter=200).solve(A(scene(7, 10)), A).converged


def test_both_train(manual):
    A, x = build("dct"), scene(4, 7, 10)
    net = torchtv.Unrolled(
        manual["CondatVu"](100, regularizer=manual["Curvature"]()), 4, momentum=True
    )
    optimizer, losses = torch.optim.Adam(net.parameters(), 0.1), []
    for _ in range(15):
        optimizer.zero_grad()
        losses.append((net(A(x), A) - x).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.8 * losses[0] and all(p.grad.any() for p in net.parameters())
    f = noisy(A(x[0]), 0.05).requires_grad_()
    layers = (
        torchtv.Implicit(manual["CondatVu"](40, tol=1e-6)),
        torchtv.Implicit(torchtv.ADMM(40, tol=1e-7)),
    )
    assert distance(*(torch.autograd.grad(layer(f, A), f, x[1])[0] for layer in layers)) < 0.02

import math

import pytest
import torch
from reference import leaf, minimiser, noisy, scene
from torch import nn
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close
from zoo import BUILDERS, build

import torchtv
from torchtv import operators as ops

SOLVERS = [torchtv.FTVCS, torchtv.IADM, torchtv.ADMM]


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("block", [False, True])
def test_gradcheck(kind, block):
    matrix = leaf(torch.randn(3, 4) / 2 if block else torch.randn(6, 12) / 4)

    def solve(mu, beta, tau, f, matrix, weight):
        A = ops.Block(matrix, (3, 4), block=2) if block else ops.Dense(matrix, (3, 4))
        step = {} if kind is torchtv.ADMM else {"tau": tau}
        return kind(mu, beta=beta, tol=0, max_iter=3, **step)(f, A, weight=weight)

    f, weight = leaf(torch.randn(12 if block else 6)), leaf(torch.rand(3, 4) + 0.5)
    assert gradcheck(solve, (leaf(9.0), leaf(4.0), leaf(0.3), f, matrix, weight))


@pytest.mark.parametrize("name", BUILDERS)
def test_gradcheck_through_every_operator(name):
    A = build(name, (4, 5))
    solver = torchtv.ADMM(30, tol=0, max_iter=2)
    f = noisy(A(scene(*A.shape)), 0.1).requires_grad_()
    assert gradcheck(lambda f: solver(f, A), f, fast_mode=True)


@pytest.mark.parametrize("kind", [torchtv.IADM, torchtv.ADMM])
def test_hand_written_backward_passes_in_every_mode(kind):
    A = build("dct", (3, 4))
    f, weight = noisy(A(scene(2, 3, 4)), 0.1), leaf(torch.rand(3, 4) + 0.5)

    def solve(mu, beta, weight):
        return kind(mu, beta=beta, tol=0, max_iter=3)(f, A, weight=weight).mul_(2)

    inputs = (leaf([9.0, 20.0]), leaf(4.0), weight)
    assert gradcheck(solve, inputs, check_batched_grad=True, check_forward_ad=True)
    assert gradgradcheck(solve, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("name", ["dct", "coils"])
def test_reconstruct_passes_derivatives_in_both_modes(name):
    A = build(name, (4, 5))
    f = noisy(A(scene(4, 5)), 0.1)

    def solve(mu):
        return torchtv.reconstruct(f, A, mu=mu, tol=0, max_iter=3)

    assert gradcheck(solve, leaf(9.0))
    with forward_ad.dual_level():
        u = solve(forward_ad.make_dual(*torch.tensor([9.0, 1.0], dtype=torch.float64)))
        slope = (solve(9 + 1e-5) - solve(9 - 1e-5)) / 2e-5
        assert_close(forward_ad.unpack_dual(u).tangent, slope, rtol=1e-4, atol=1e-8)


def test_the_dcts_gram_may_be_overwritten():
    A = build("dct", (3, 4))
    assert gradcheck(lambda x: A.gram(x).mul_(2), leaf(torch.rand(2, 3, 4)))


def test_an_untracked_solution_can_join_a_later_graph():
    A, gain = build("dct"), leaf(2.0)
    f = A(scene(*A.shape))
    solution = torchtv.solve(f, A)
    again = torchtv.solve(gain * f, A, state=solution.state).image
    (gain * solution.image.mul_(2) + again).sum().backward()
    assert gain.grad > 0


def test_an_operator_of_ones_own_may_use_autograd_inside():
    class Halves(ops.Operator):
        def _forward(self, x):
            return x[..., ::2] + x[..., 1::2]

        @torch.enable_grad()
        def _adjoint(self, f):
            x = f.new_zeros(*f.shape[:-2], *self.shape, requires_grad=True)
            return torch.autograd.grad(self(x), x, f)[0]

    A = Halves((6, 8), (6, 4))
    f = A(scene(6, 8))
    assert_close(torchtv.reconstruct(f, A, mu=50), minimiser(f, A, 50), rtol=0, atol=1e-2)


def test_gradcheck_for_orthonormal_rows():
    """Repeated eigenvalues, where differentiating the factorisation would give NaN."""
    matrix, f = leaf(ops.Gaussian((3, 4), 0.5).matrix), torch.randn(6, dtype=torch.float64)
    assert gradcheck(lambda M: torchtv.ADMM(9, tol=0, max_iter=2)(f, ops.Dense(M, (3, 4))), matrix)


@pytest.mark.parametrize("kind", [*SOLVERS, torchtv.TVNet])
@pytest.mark.parametrize("level", [0.0, 0.5])
@pytest.mark.parametrize("name", ["dct", "fourier", "sparse"])
def test_gradients_are_finite_on_flat_images(kind, level, name):
    A = build(name)
    f = A(torch.full(A.shape, level)).requires_grad_()
    net = kind(layers=2) if kind is torchtv.TVNet else torchtv.Unrolled(kind(), layers=4)
    u = net(f, A)
    (u.real.sum() + torchtv.objective(u, f, A, mu=5)).backward()
    assert all(x.grad.isfinite().all() for x in (f, *net.parameters()))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("solver", "wrap"),
    [
        (torchtv.ADMM(tol=1e-6), ops.Dense),
        (torchtv.ADMM(tol=1e-6, bounds=(0.23, 0.8)), ops.Dense),
        (torchtv.IADM(beta=8, tol=1e-7, max_iter=20_000), ops.Dense),
        (torchtv.ADMM(tol=1e-6), lambda M, s: ops.Function(lambda x: x.flatten(-2) @ M.T, shape=s)),
    ],
    ids=["admm", "bounds", "iadm", "function"],
)
def test_implicit_matches_finite_differences_of_cvxpy(solver, wrap):
    shape = (5, 6)
    x, matrix = scene(*shape), torch.randn(18, 30, dtype=torch.float64) / 30**0.5
    values = [noisy(matrix @ x.flatten(), 0.03), leaf(40.0), 0.5 + scene(*shape).flip(0), matrix]

    def reference_loss(f, mu, weight, M):
        u = minimiser(f, ops.Dense(M, shape), mu.item(), weight=weight, bounds=solver.bounds)
        return (u - x).square().sum()

    f, mu, weight, M = leaves = [leaf(value.detach()) for value in values]
    (
        torchtv.Implicit(solver)(f, wrap(M, shape), mu=mu, weight=weight) - x
    ).square().sum().backward()
    for index, value in enumerate(leaves):
        direction = value.grad / value.grad.norm() + 0.1 * torch.randn_like(value)
        step = 3e-4 * value.detach().norm() * direction / direction.norm()
        ahead, behind = (
            reference_loss(
                *(v.detach() + sign * step if i == index else v for i, v in enumerate(leaves))
            )
            for sign in (1, -1)
        )
        assert float((value.grad * step).sum()) == pytest.approx(
            float(ahead - behind) / 2, rel=0.05
        )


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("fourier", torchtv.ADMM(40, tol=1e-7)),
        ("dct", torchtv.ADMM(math.inf, tol=1e-7)),
        ("dct", torchtv.FTVCS(40, beta=(4, 8), tol=1e-9)),
    ],
)
def test_implicit_matches_differentiating_the_iterations(name, solver):
    A = build(name, (5, 6))
    f = noisy(A(scene(2, 5, 6)), 0.05).requires_grad_()
    losses = [model(f, A).abs().square().sum() for model in (torchtv.Implicit(solver), solver)]
    assert_close(*(torch.autograd.grad(loss, f)[0] for loss in losses), rtol=1e-2, atol=1e-3)


def test_implicit_saves_no_more_for_more_iterations():
    A, mu = build("dct"), nn.Parameter(torch.tensor(30.0))

    def saved(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            layer = torchtv.Implicit(torchtv.ADMM(mu, tol=0, max_iter=iterations))
            layer(A(scene(*A.shape)), A).square().sum().backward()
        return sum(sizes)

    assert 0 < saved(5) == saved(50)


def test_implicits_backward_pass_takes_few_steps(monkeypatch):
    f, A = torch.randn(2, 2, 32, 32, requires_grad=True), ops.Identity((32, 32))
    gradient, calls, grad = torch.randn_like(f), [], torch.autograd.grad
    tight = grad(torchtv.Implicit(torchtv.ADMM(2.0, tol=1e-7))(f.double(), A), f, gradient)[0]
    u = torchtv.Implicit(torchtv.ADMM(2.0))(f, A)
    monkeypatch.setattr(torch.autograd, "grad", lambda *a, **k: calls.append(1) or grad(*a, **k))
    assert (grad(u, f, gradient)[0] - tight).norm() < 0.05 * tight.norm() and len(calls) < 80


def test_implicit_refuses_second_derivatives():
    A, mu = build("identity"), leaf(10.0)
    u = torchtv.Implicit(torchtv.ADMM())(noisy(scene(*A.shape), 0.1), A, mu=mu)
    for loss in (u.square().sum(), u[0, 0] + mu**2):
        slope = torch.autograd.grad(loss, mu, create_graph=True)[0]
        with pytest.raises(RuntimeError, match="no second derivatives"):
            torch.autograd.grad(slope, mu, retain_graph=True)


@pytest.mark.parametrize("name", ["dct", "identity", "radon"])
def test_reconstructs_gradient_is_the_minimisers(name):
    A = build(name, (5, 6))
    f, direction = noisy(A(scene(5, 6)), 0.05).requires_grad_(), torch.randn(5, 6).double()
    ours = torchtv.reconstruct(f, A, mu=40, tol=1e-7)
    implicit = torchtv.Implicit(torchtv.ADMM(40, tol=1e-8))(f, A)
    assert_close(
        *(torch.autograd.grad(u, f, direction)[0] for u in (ours, implicit)), rtol=1e-2, atol=1e-2
    )

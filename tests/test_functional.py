"""The public primitives, against sparse matrices; and IADM rebuilt from them."""

import numpy as np
import pytest
import torch
from reference import differences, matrix_of, noisy, scene
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from zoo import BUILDERS, build

import torchtv
from torchtv import functional as F, operators as ops

every_shape = pytest.mark.parametrize("shape", [(6,), (3, 4), (2, 3, 4)])
every_kind = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


@every_shape
@every_kind
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_against_sparse_differences(shape, dtype, boundary):
    n, D = len(shape), np.vstack([d.toarray() for d in differences(shape, boundary)])
    x, p = torch.randn(2, *shape, dtype=dtype), torch.randn(2, n, *shape, dtype=dtype)
    assert_close(F.gradient(x, n, boundary).flatten(1).numpy(), x.flatten(1).numpy() @ D.T)
    assert_close(F.divergence(p, n, boundary).flatten(1).numpy(), -p.flatten(1).numpy() @ D)
    shift = torch.tensor([0.3, 2.0]).double()
    u = F.solve_laplacian(x, shift, n)
    assert_close(shift.view(2, *[1] * n) * u - F.divergence(F.gradient(u, n), n), x)
    size = p.abs().square().sum(1, keepdim=True).sqrt()
    assert_close(F.shrink(p, 0.9, n), p * (1 - 0.9 / size).clamp_min(0))


@every_kind
def test_two_derivatives(dtype):
    def chain(x, t):
        return F.solve_laplacian(F.divergence(F.shrink(F.gradient(x), t)), t)

    inputs = (
        torch.randn(2, 3, 4, dtype=dtype).requires_grad_(),
        (0.5 + torch.rand(2)).double().requires_grad_(),
    )
    assert gradcheck(chain, inputs) and gradgradcheck(chain, inputs, fast_mode=True)
    flat = torch.zeros(3, 4, dtype=dtype, requires_grad=True)
    assert torch.autograd.grad(chain(flat, 0.5).abs().sum(), flat)[0].isfinite().all()


def test_iadm_rebuilt():
    A, (mu, beta, tau) = build("dct"), (60.0, 16.0, 1.9)
    f = noisy(A(scene(2, *A.shape)))
    u = A.H(f)
    lam, shift = 0 * F.gradient(u), mu / (beta * tau)
    for _ in range(20):
        w = F.shrink(F.gradient(u) + lam / beta, 1 / beta)
        u = F.solve_laplacian(
            shift * (u - tau * A.H(A(u) - f)) - F.divergence(w - lam / beta), shift
        )
        lam = lam - beta * (w - F.gradient(u))
    assert_close(u, torchtv.IADM(mu, beta=beta, tol=0, max_iter=20)(f, A), rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", BUILDERS)
def test_adjoints_and_sums_are_operators(name):
    A = build(name, (4, 5))
    x = scene(2, *A.shape)
    assert A.H.H is A and torch.equal(A.H(A(x)), A.adjoint(A(x)))
    assert_close((A.H @ A)(x), A.gram(x))
    assert_close(matrix_of(A + 2 * A), 3 * matrix_of(A))
    assert_close((A + A).H(A(x)), 2 * A.gram(x))
    assert_close(
        torchtv.reconstruct(2 * A(x), A + A, mu=9, tol=1e-6),
        torchtv.reconstruct(A(x), A, mu=36, tol=1e-6),
        atol=1e-3,
        rtol=0,
    )


def test_mistakes():
    with pytest.raises(ValueError, match=r"A \+ B.*Stack"):
        ops.Identity((4, 4)) + ops.PartialDCT((4, 4))
    with pytest.raises(ValueError, match="2 components"):
        F.divergence(torch.ones(3, 4, 4))
    with pytest.raises(ValueError, match="shift must be finite and positive"):
        F.solve_laplacian(torch.ones(4, 4), 0)

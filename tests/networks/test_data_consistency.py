import numpy as np
import pytest
import torch
from reference import distance, leaf, matrix_of, noisy, scene
from torch.autograd import gradcheck
from torch.testing import assert_close
from zoo import BUILDERS, build

import torchtv
from torchtv import operators as ops


@pytest.mark.parametrize("name", BUILDERS)
def test_data_consistency_solves_the_normal_equations(name):
    A = build(name, (4, 5))
    f, damping = noisy(A(scene(2, *A.shape)), 0.1), torch.tensor([0.05, 2.0]).double()
    v, M = torch.randn_like(A.adjoint(f)), matrix_of(A)
    gram = M.conj().T @ M if v.is_complex() else (M.conj().T @ M).real
    for u, b, c in zip(torchtv.data_consistency(v, f, A, damping), zip(A.adjoint(f), v), damping):
        right = (b[0] + c * b[1]).flatten().numpy()
        assert_close(
            u.flatten().numpy(), np.linalg.solve(gram + float(c) * np.eye(len(gram)), right)
        )
    assert gradcheck(
        lambda v, f, c: torchtv.data_consistency(v, f, A, c),
        [x.requires_grad_() for x in (v, f, damping)],
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("make", "tensor"),
    [
        (lambda t: ops.Dense(t, (4, 5)), lambda: torch.randn(8, 20)),
        (lambda t: ops.Blur(t, (4, 5)), lambda: torch.rand(2, 3)),
        (lambda t: ops.Blur(t, (4, 5), "valid"), lambda: torch.rand(2, 3)),
        (lambda t: ops.Fourier(t), lambda: torch.rand(4, 5)),
        (lambda t: ops.Fourier(torch.eye(4, 5), coils=t), lambda: torch.rand(2, 4, 5)),
        (lambda t: ops.Radon((4, 5), t), lambda: torch.rand(3)),
        (lambda t: ops.NUFFT(t, (4, 5)), lambda: torch.rand(7, 2) - 0.5),
        (lambda t: t * ops.PartialDCT((4, 5)), lambda: torch.tensor(2.0)),
    ],
)
def test_data_consistency_has_gradients_for_the_operator(make, tensor):
    t, v = leaf(tensor()), scene(4, 5)
    f = torch.randn_like(make(t)(v))
    assert gradcheck(lambda t: torchtv.data_consistency(v, f, make(t), 0.3), t, fast_mode=True)


def test_data_consistency_keeps_nothing_per_step():
    A, v = build("radon", (16, 16)), leaf(scene(16, 16))
    f, kept = A(torch.rand_like(v)), []
    for tol in (1e-1, 1e-10):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x
        ):
            u = torchtv.data_consistency(v, f, A, 0.01, tol=tol)
        kept.append(sum(sizes))
    assert kept[0] == kept[1]
    (gradient,) = torch.autograd.grad(u.square().sum(), v, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        gradient.sum().backward()
    with pytest.warns(torchtv.ConvergenceWarning):
        torchtv.data_consistency(v, f, A, max_iter=2)
    mapped = torch.func.vmap(lambda v: torchtv.data_consistency(v, f, A, 0.01, tol=0, max_iter=300))
    assert distance(mapped(v[None])[0], u) < 1e-6

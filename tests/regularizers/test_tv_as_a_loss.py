import numpy as np
import pytest
import torch
from reference import differences, leaf
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchtv
from torchtv import TV


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize("channels", [None, "coupled"])
@pytest.mark.parametrize("factors", [(1, 1), (0.5, 0, 2)])
def test_tv_as_a_loss_matches_sparse_differences(isotropic, boundary, channels, factors):
    shape = (3, 4, 5)[-len(factors) :]
    x, weight = torch.randn(2, 3, *shape, dtype=torch.cdouble), torch.rand(shape).double()
    rows = x.reshape(6, -1).numpy()
    squares = (
        np.abs([c * (D @ rows.T).T for c, D in zip(factors, differences(shape, boundary))]) ** 2
    )
    squares = squares.reshape(len(shape), 2, 3, -1)
    squares = squares.sum(2) if channels else squares
    lengths = np.sqrt(squares.sum(0)) if isotropic else np.sqrt(squares).sum(0)
    tv = TV(isotropic=isotropic, boundary=boundary, channels=channels, axis_weights=factors)
    assert_close(tv(x, weight=weight).numpy(), lengths @ weight.flatten().numpy())


def test_tv_as_a_loss_has_finite_gradients_in_any_units():
    assert gradcheck(
        lambda x, w: TV()(x, weight=w), (leaf(torch.rand(2, 3, 4)), leaf(torch.rand(4)))
    )
    x = torch.stack([c * torchtv.phantom(8) for c in (0, 1, 1e-25, 1e25)]).requires_grad_()
    (gradient,) = torch.autograd.grad(TV()(x).sum(), x)
    assert not gradient[0].any()
    assert_close(gradient[2:], gradient[1].expand(2, -1, -1))
    assert TV()(torch.tensor([0.0, 1, 3]), ndim=1) == 6

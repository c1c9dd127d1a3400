"""Readings as a lab has them: with a constant in them, with gaps, and in its own files."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import differences, distance, photograph, scene
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops


def patterns(count, side, signed=False):
    on = (torch.rand(count, side**2) < 0.5).double()
    return ops.Dense(2 * on - 1 if signed else on, (side, side))


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_an_offset_is_fitted_as_cvxpy_fits_it(signed, weighted):
    A, w = patterns(40, 8, signed), torch.rand(40).double() + 0.5 if weighted else None
    f = A(scene(8, 8)) + 7 + 0.1 * torch.randn(40)
    u, b = cp.Variable(64), cp.Variable()
    misfit = cp.square(A.matrix.numpy() @ u + b - f.numpy()) @ (np.ones(40) if w is None else w)
    tv = cp.sum(cp.norm(cp.vstack([D @ u for D in differences((8, 8))]), axis=0))
    cp.Problem(cp.Minimize(tv + 5 / 2 * misfit)).solve()
    found = torchtv.solve(f, A, mu=5, offset=True, data_weight=w, tol=1e-6, max_iter=50_000)
    assert distance(found.image, torch.from_numpy(u.value).view(8, 8)) < 1e-3
    assert float(found.offset) == pytest.approx(b.value, abs=0.02)


@pytest.mark.parametrize("signed", [False, True])
def test_an_offset_costs_almost_nothing(signed):
    A, x = patterns(600, 32, signed).float(), torchtv.phantom(32)
    found = torchtv.solve(A(x) + torch.tensor([[0.0], [100.0]]), A, offset=True)
    plain = torchtv.relative_error(torchtv.reconstruct(A(x), A), x)
    assert (torchtv.relative_error(found.image, x) < plain + 0.01).all()
    assert_close(found.offset, torch.tensor([0.0, 100.0]), atol=1, rtol=0)


def test_gradients_pass_an_offset():
    A = patterns(10, 4)
    f, w = A(scene(4, 4)).requires_grad_(), (torch.rand(10).double() + 0.5).requires_grad_()
    solver = torchtv.Unrolled(torchtv.IADM(tau=0.01), 2).double()
    assert torch.autograd.gradcheck(
        lambda f, w: solver(f, A, offset=True, data_weight=w), (f, w), fast_mode=True
    )


@pytest.mark.parametrize("load", [torchtv.TVNet.pretrained, torchtv.Unrolled.pretrained])
@torch.no_grad()
def test_the_shipped_networks_take_an_offset(load):
    A, x, net = ops.Hadamard((32, 32), 0.4, patterns="signed"), photograph(32), load()
    assert torchtv.psnr(net(A(x) + 20, A, offset=True), x) > torchtv.psnr(net(A(x), A), x) - 0.5


def test_what_has_weight_zero_has_no_effect():
    A = ops.Radon((16, 16), torch.arange(12) * torch.pi / 12)
    f = A(torchtv.phantom(16))
    weight = torch.ones_like(f).index_fill(1, torch.tensor(9), 0)
    one, other = (
        torchtv.reconstruct(f.masked_fill(weight == 0, x), A, data_weight=weight, mu=9)
        for x in (0.0, 1e30)
    )
    assert torch.equal(one, other)


@pytest.mark.parametrize("fill", [np.nan, -9999])
def test_masked_entries_of_a_picture_are_left_out(fill):
    hidden = np.zeros((16, 16, 3), bool)
    hidden[5:8, 5:8] = True
    y = np.ma.array(np.where(hidden, fill, 0.5), mask=hidden)
    for restore, more in (
        (torchtv.denoise, ()),
        (torchtv.deblur, (torch.ones(3, 3) / 9,)),
        (torchtv.inpaint, (torch.ones(16, 16),)),
    ):
        assert (restore(y, *more, mu=20, channel_axis=-1) - 0.5).abs().max() < 0.01


def test_a_stack_of_patterns_and_a_log_of_numpy_scalars(cli):
    A, x = patterns(400, 16), torchtv.phantom(16).double()
    np.save("patterns.npy", A.matrix.view(-1, 16, 16).numpy().astype("uint8"))
    Path("y.txt").write_text("".join(f"np.float64({y})\n" for y in (A(x) + 30).tolist()))
    command = ["reconstruct", "y.txt", "--matrix=patterns.npy", "--shape=16x16", "-o", "u.npy"]
    cli(*command, "--offset")
    assert distance(torch.from_numpy(np.load("u.npy")), x) < 0.02
    assert "need no --order" in cli(*command, "--order=F", code=1)

"""The parts that researchers build their own networks from."""

import deepinv
import numpy as np
import pytest
import torch
from reference import differences, distance, matrix_of, minimiser, noisy, photograph, scene
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close
from zoo import BUILDERS, build

import torchtv
from torchtv import TV, operators as ops


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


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


def test_plug_and_play_alternates_projections():
    A, x0 = build("dct"), scene(7, 10)
    f, M = A(scene(7, 10)), matrix_of(A)
    u = x0.flatten().numpy()
    for layer in range(4):
        u = u + M.T @ (f.numpy() - M @ u)
        u = np.tanh(u) if layer < 3 else u
    found = torchtv.PlugAndPlay(nn.Tanh(), layers=3)(f, A, x0=x0)
    assert_close(found.flatten().detach().numpy(), u, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("lead", "name", "channels", "seen"),
    [
        ((), "dct", None, (1, 1)),
        ((5,), "dct", None, (5, 1)),
        ((3,), "dct", 3, (1, 3)),
        ((2, 3), "radon", None, (2, 3)),
        ((2, 3), "dct", 1, (6, 1)),
        ((2, 3), "coils", None, (4, 3)),
        ((2, 1), "fourier", 2, (2, 2)),
    ],
)
def test_what_the_denoiser_sees(lead, name, channels, seen):
    A, calls = build(name), []
    f = A(scene(*lead, *A.shape))

    def denoiser(x, *, sigma):
        calls.append((x.shape, sigma))
        return x

    u = torchtv.PlugAndPlay(denoiser, 3, channels=channels)(f, A, noise=0.01)
    assert_close(u, torchtv.PlugAndPlay(nn.Identity(), 3, channels=1)(f, A, noise=0.01))
    assert [(shape, sigma.shape) for shape, sigma in calls] == [((*seen, 7, 10), seen[:1])] * 3
    assert (calls[0][1] > calls[2][1]).all()


@pytest.mark.parametrize("kind", ["TVDenoiser", "DnCNN", "DRUNet"])
def test_deepinverses_denoisers_plug_in(kind):
    small = {"in_channels": 1, "out_channels": 1, "pretrained": None}
    options = {"DnCNN": small | {"depth": 3, "nf": 4}, "DRUNet": small | {"nc": [4] * 4, "nb": 1}}
    denoiser = getattr(deepinv.models, kind)(**options.get(kind, {}))
    x, A = photograph(32).expand(2, 1, 32, 32), ops.PartialDCT((32, 32), 0.5)
    u = torchtv.PlugAndPlay(denoiser, 2)(A(x), A)
    assert distance(A(u), A(x)) < 1e-3
    assert kind in options or distance(u, x) < 0.1


def test_plug_and_play_trains_and_is_stored(tmp_path):
    def make():
        return nn.Conv2d(1, 1, 3, padding=1)

    net, A, x = torchtv.PlugAndPlay(make(), 2), ops.Identity((16, 16)), photograph(16)
    f = noisy(x, 0.1)
    (net(f, A, noise=0.1) - x).square().mean().backward()
    assert all(p.grad.any() for p in net.parameters())
    torchtv.save(net, tmp_path / "net.safetensors")
    assert torch.equal(torchtv.load(tmp_path / "net.safetensors", denoiser=make())(f, A), net(f, A))
    with pytest.raises(ValueError, match="denoiser=module"):
        torchtv.load(tmp_path / "net.safetensors")
    for module in (make(), deepinv.models.DnCNN(1, 1, 3, nf=4, pretrained=None)):
        with pytest.raises((TypeError, RuntimeError), match=r"\(1, 2, 16, 16\).*PlugAndPlay"):
            torchtv.Unrolled(torchtv.IADM(), 1, shrinkage=module)(f, A)


@pytest.mark.parametrize(
    "model",
    [
        {"regularizer": TV(boundary="neumann")},
        {"regularizer": TV(isotropic=False, axis_weights=(2, 1))},
        {"regularizer": TV(channels="coupled")},
        {"regularizer": TV(), "bounds": (0.3, 0.7)},
    ],
)
def test_denoise_has_the_minimisers_gradients(model):
    lead = (2,) if model["regularizer"].channels else ()
    y, weight = noisy(scene(*lead, 6, 7), 0.1), torch.rand(6, 7).double() + 0.2
    inputs, g = [leaf(x) for x in (y, 15.0, weight)], torch.randn_like(y)
    u = torchtv.denoise(inputs[0], mu=inputs[1], weight=inputs[2], tol=1e-7, **model)
    for index, gradient in enumerate(torch.autograd.grad(u, inputs, g)):
        step, losses = 1e-3 * inputs[index].detach() * torch.randn_like(gradient), []
        for sign in (1, -1):
            y, mu, weight = (
                x.detach() + (sign * step if k == index else 0) for k, x in enumerate(inputs)
            )
            exact = minimiser(y, ops.Identity((6, 7)), float(mu), weight=weight, **model)
            losses.append((exact * g).sum())
        error = (gradient * step).sum() - (losses[0] - losses[1]) / 2
        assert abs(error) < 0.02 * (gradient * step).norm()


def test_denoise_as_a_layer_by_default():
    x = torch.stack([photograph(32), torchtv.phantom(32), torch.zeros(32, 32)])
    y, weight = noisy(x, 0.1).requires_grad_(), (torch.rand(32, 32) + 0.5).requires_grad_()
    rough, fine = (
        torch.autograd.grad(
            (torchtv.denoise(y, mu=15, weight=weight, tol=tol) - x).square().sum(), (y, weight)
        )
        for tol in (None, 1e-6)
    )
    assert all(distance(a, b) < 0.15 for a, b in zip(rough, fine))
    zero = torch.zeros(32, 32, requires_grad=True)
    torchtv.denoise(y, mu=15, weight=zero).square().sum().backward()
    assert_close(y.grad, 2 * y.detach())
    assert (zero.grad.sum() < 0) and zero.grad.isfinite().all()


def test_a_learned_masks_gradient_is_that_of_adding_a_sample():
    x, scores = scene(6, 6), leaf(torch.randn(6, 6))
    solver = torchtv.IADM(tau=1.0, tol=0, max_iter=3)

    def loss(mask):
        A = ops.Fourier(mask)
        return (solver(A(x), A, x0=0 * x) - x).abs().square().sum()

    with torch.no_grad():
        scores[0, 0] = 3
        mask = ops.learned_mask(scores, 0.5)
    assert mask.sum() == 18 and ((mask == 0) | (mask == 1)).all()
    loss(ops.learned_mask(scores, 0.5)).backward()
    chance = torch.sigmoid(scores - scores[mask == 1].min()).detach()
    worth = scores.grad / (chance * (1 - chance))  # less the mean worth, which the budget takes off

    def gain(place):
        more = mask.clone()
        more[place] = 1e-3
        return (loss(more) - loss(mask)) / 1e-6

    first, *others = map(tuple, (mask == 0).nonzero()[:5])
    for place in others:
        assert_close(worth[place] - worth[first], gain(place) - gain(first), rtol=0.01, atol=1e-4)


def test_a_learned_mask_beats_its_start():
    x = torch.stack([photograph(32).rot90(k) for k in range(4)])
    start = ops.variable_density_mask((32, 32), 0.2, decay=1)
    scores = nn.Parameter(start.float())
    optimizer, solver = (
        torch.optim.Adam([scores], lr=0.1),
        torchtv.IADM(beta=16, tau=1.0, tol=0, max_iter=5),
    )
    for _ in range(40):
        A = ops.Fourier(ops.learned_mask(scores, 0.2, explore=True))
        optimizer.zero_grad()
        (solver(A(x), A) - x).abs().square().mean().log().backward()
        optimizer.step()
    before, after = (
        torchtv.psnr(torchtv.reconstruct(A(x), A, noise=0), x).mean()
        for A in map(ops.Fourier, (start, ops.learned_mask(scores.detach(), 0.2)))
    )
    assert after > before + 1


@pytest.mark.parametrize("kind", [torchtv.IADM, torchtv.FTVCS])
def test_stable_steps_never_pass_the_limit(kind, tmp_path):
    A = build("raw gaussian")
    x = scene(*A.shape)
    f, limit = A(x), 2 / np.linalg.norm(matrix_of(A), 2) ** 2
    free, stable = (torchtv.Unrolled(kind(), 20, stable=flag) for flag in (False, True))
    assert_close(stable(f, A), free(f, A))
    for net in (free, stable):
        nn.init.constant_(net.log_gain["tau"], 50.0)
    assert stable.schedule(f, A)["tau"].max() < limit * (1 + 1e-9)
    assert distance(stable(f, A), x) < 1 < distance(free(f, A), x)
    torchtv.save(stable, tmp_path / "net.safetensors")
    assert torch.equal(torchtv.load(tmp_path / "net.safetensors")(f, A), stable(f, A))
    for source in (free, stable):
        other = torchtv.Unrolled(kind(), 20, stable=not source.stable)
        other.load_state_dict(source.state_dict())
        assert torch.equal(other(f, A), source(f, A))

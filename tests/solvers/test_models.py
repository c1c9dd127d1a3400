"""Every prior and data term against CVXPY, with their gradients, their μ and their refusals."""

import math

import cvxpy as cp
import numpy as np
import pytest
import pywt
import torch
from reference import differences, distance, matrix_of, noisy, photograph, scene
from skimage import data
from torch.autograd import gradcheck
from torch.testing import assert_close
from zoo import BUILDERS, build

import torchtv
from torchtv import TGV, TV, Filters, Wavelets, operators as ops

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
SHAPE, TIGHT = (8, 12), {"tol": 1e-7, "max_iter": 20_000}
KERNELS = torch.randn(3, 2, 3, generator=torch.Generator().manual_seed(0)).double()
KERNELS = KERNELS - KERNELS.mean((1, 2), keepdim=True)


def lengths(*rows):
    return cp.norm(cp.vstack(rows), 2, axis=0)


def tv(u):
    return cp.sum(lengths(*[D @ u for D in differences(SHAPE)]))


def huber(u):
    w = cp.Variable((2, u.size))
    return (
        cp.sum(cp.norm(w, 2, axis=0))
        + cp.sum_squares(cp.vstack([D @ u for D in differences(SHAPE)]) - w) / 0.2
    )


def wavelets(u):
    basis = np.eye(u.size).reshape(-1, *SHAPE)
    _, coarse, fine = pywt.swt2(basis, "haar", 2, norm=True, trim_approx=True)
    return sum(
        c * cp.norm1(x.reshape(u.size, -1).T @ u)
        for c, bands in ((1, fine), (0.5, coarse))
        for x in bands
    )


def filters(u, kernels=KERNELS, boundary="periodic"):
    return sum(cp.norm1(matrix_of(ops.Blur(k, SHAPE, boundary)) @ u) for k in kernels)


def clamped_filters(u, kernels):
    """Each pixel takes the response of the nearest window that lies inside."""
    valid = [n - k + 1 for n, k in zip(SHAPE, kernels.shape[1:])]
    places = np.indices(SHAPE).reshape(2, -1) - (np.array(kernels.shape[1:])[:, None] - 1) // 2
    nearest = np.ravel_multi_index(places, valid, mode="clip")
    return sum(cp.norm1(matrix_of(ops.Blur(k, SHAPE, "valid"))[nearest] @ u) for k in kernels)


def tgv(u, boundary="periodic"):
    (Dy, Dx), y, x = differences(SHAPE), cp.Variable(u.size), cp.Variable(u.size)
    down, across = np.indices(SHAPE).reshape(2, -1)
    kept = [
        down < SHAPE[0] - 1,
        across < SHAPE[1] - 1,
        down > 0,
        across > 0,
        (down > 0) & (across > 0),
    ]
    rows = [Dy @ u - y, Dx @ u - x, Dy.T @ y, Dx.T @ x, (Dx.T @ y + Dy.T @ x) / math.sqrt(2)]
    rows = [cp.multiply(k, row) if boundary == "neumann" else row for k, row in zip(kept, rows)]
    return cp.sum(lengths(*rows[:2])) + 2 * cp.sum(lengths(*rows[2:]))


PRIORS = {
    "huber": (lambda: TV(huber=0.1), huber),
    "wavelets": (Wavelets, wavelets),
    "filters": (lambda: Filters(KERNELS), filters),
    "open filters": (
        lambda: Filters(KERNELS, boundary="neumann"),
        lambda u: filters(u, boundary="valid"),
    ),
    "sum": (lambda: TV() + 0.3 * Wavelets(), lambda u: tv(u) + 0.3 * wavelets(u)),
    "scaled": (lambda: 3 * TV(), lambda u: 3 * tv(u)),
    "tgv": (TGV, tgv),
    "open tgv": (lambda: 0.5 * TGV(boundary="neumann"), lambda u: tgv(u, "neumann") / 2),
    "shipped": (
        Filters.pretrained,
        lambda u: clamped_filters(u, Filters.pretrained().kernels.double()),
    ),
}


def minimum(cost):
    u = cp.Variable(math.prod(SHAPE))
    value = cp.Problem(cp.Minimize(cost(u))).solve("CLARABEL")
    return torch.from_numpy(u.value).view(SHAPE), value


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("kind", ["dct", "identity", "radon"])
@torch.no_grad()
def test_priors_reach_the_minimiser(name, kind):
    (make, prior), A = PRIORS[name], build(kind, SHAPE)
    f, R = noisy(A(scene(*SHAPE)), 0.03), make()
    best, value = minimum(
        lambda u: prior(u) + 20 * cp.sum_squares(matrix_of(A) @ u - f.flatten().numpy())
    )
    assert float(torchtv.objective(best, f, A, 40, regularizer=R)) == pytest.approx(value, rel=2e-3)
    if name == "shipped" and kind != "identity":  # so few responses leave the minimiser free
        return
    assert distance(torchtv.reconstruct(f, A, mu=40, regularizer=R, tol=1e-5), best) < 1e-3
    assert distance(torchtv.reconstruct(f.float(), A, mu=40, regularizer=R), best) < 1e-2
    if kind == "dct" and "tgv" not in name:
        assert distance(torchtv.IADM(40, beta=16, regularizer=R, **TIGHT)(f, A), best) < 1e-3
        assert (
            distance(
                torchtv.FTVCS(40, beta=(16, 128, 1024), regularizer=R, tol=1e-6, max_iter=20_000)(
                    f, A
                ),
                best,
            )
            < 2e-2
        )


@pytest.mark.parametrize("kind", ["dct", "identity", "mask", "valid blur", "patterns", "radon"])
@pytest.mark.parametrize("fidelity", ["l2", "l1", "poisson"])
def test_weighted_data_terms_reach_the_minimiser(kind, fidelity):
    A = build(kind, SHAPE)
    clean, M = A(scene(*SHAPE)), matrix_of(A)
    f = torch.poisson(30 * clean.abs()) if fidelity == "poisson" else noisy(clean, 0.03)
    w = (torch.rand_like(f) < 0.85) * (0.2 + 2 * torch.rand_like(f)) * (clean != 0)
    y, weight, mu = f.flatten().numpy(), w.flatten().numpy(), 40 if fidelity == "l2" else 3
    M, y, weight = M[weight > 0], y[weight > 0], weight[weight > 0]
    misfits = {
        "l2": lambda z: cp.square(z - y) / 2,
        "l1": lambda z: cp.abs(z - y),
        "poisson": lambda z: cp.kl_div(y, z),
    }
    best, _ = minimum(lambda u: tv(u) + mu * weight @ misfits[fidelity](M @ u))
    f, options = (
        f.masked_fill(w == 0, torch.nan),
        {"mu": mu, "data_weight": w, "fidelity": fidelity},
    )
    assert distance(torchtv.reconstruct(f, A, **options, tol=1e-5), best) < 1e-3
    assert distance(torchtv.reconstruct(f.float(), A, **options), best) < 2e-2
    if fidelity == "l2" and kind == "dct":
        for solver in (torchtv.IADM(mu, beta=16, **TIGHT), torchtv.TwIST(mu, tol=1e-12)):
            assert distance(solver(f, A, data_weight=w), best) < 1e-3


@pytest.mark.parametrize("kind", [torchtv.IADM, torchtv.FTVCS, torchtv.ADMM])
@pytest.mark.parametrize("name", ["dct", "fourier"])
def test_gradients_reach_kernels_factors_and_weights(kind, name):
    A = build(name, (4, 5))
    f = noisy(A(scene(4, 5)), 0.1)

    def solve(f, kernels, factor, w):
        R = Filters(kernels) + factor * TV(huber=0.1) + Wavelets(levels=1)
        each = [kind(9, beta=4, regularizer=x, tol=0, max_iter=3) for x in (R, R.terms[0])]
        return [solver(f, A, data_weight=w) for solver in each]

    inputs = f, KERNELS.clone(), torch.tensor(0.7).double(), 0.5 + torch.rand(f.shape).double()
    assert gradcheck(solve, [x.requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize(
    "options", [{"regularizer": TGV()}, {"fidelity": "poisson"}, {"regularizer": Wavelets()}]
)
def test_implicit_matches_differences_of_the_minimiser(options):
    A, x = build("blur", (5, 6)), 9 * scene(5, 6)
    f, w, direction = noisy(A(x), 0.3), 0.5 + torch.rand(5, 6).double(), torch.randn(5, 6).double()
    solver = torchtv.ADMM(20.0, **TIGHT, **options)
    assert gradcheck(
        lambda f: torchtv.ADMM(500, tol=0, max_iter=2, **options)(f, A),
        f.requires_grad_(),
        fast_mode=True,
    )
    f = f.detach()
    [slope] = torch.autograd.grad(
        (torchtv.Implicit(solver)(f, A, data_weight=w.requires_grad_()) - x).square().sum(), w
    )
    ahead, behind = (
        (solver(f, A, data_weight=w.detach() + h * direction) - x).square().sum()
        for h in (1e-3, -1e-3)
    )
    assert float((slope * direction).sum()) == pytest.approx(float(ahead - behind) / 2e-3, rel=0.05)


def test_a_zero_weight_has_a_gradient():
    A, x = build("dct"), scene(7, 10)
    f, w = noisy(A(x)), torch.ones(35).double().index_fill(0, torch.tensor([3]), 0).requires_grad_()

    def loss(w):
        return (
            (
                torchtv.IADM(500, beta=64, tau=1.0, tol=0, max_iter=5)(
                    f, A, data_weight=w, x0=0 * x
                )
                - x
            )
            .square()
            .sum()
        )

    assert float(torch.autograd.grad(loss(w), w)[0][3]) == pytest.approx(
        float((loss(w + 1e-7 * (w == 0)) - loss(w)).detach()) / 1e-7, rel=1e-3
    )


@pytest.mark.parametrize("name", ["huber", "wavelets", "filters", "sum", "tgv"])
@torch.no_grad()
def test_the_automatic_mu_suits_each_prior_at_any_scale(name):
    x, R = photograph(48), PRIORS[name][0]()
    y = noisy(x, 0.08)
    chosen = torchtv.solve(y, ops.Identity(x.shape), regularizer=R)
    grid = torchtv.denoise(
        y.expand(5, -1, -1), mu=chosen.mu * 2 ** torch.linspace(-1, 1, 5), regularizer=R
    )
    assert torchtv.psnr(chosen.image, x) > torchtv.psnr(grid, x).max() - 0.7
    assert distance(torchtv.denoise(y, regularizer=50 * R), chosen.image) < 3e-3


def test_the_automatic_mu_heeds_weights_and_counts():
    x = photograph(48)
    y, good = noisy(x, 0.08), torch.rand_like(x) < 0.8
    u = torchtv.denoise(y.where(good, 1e4), data_weight=7.0 * good)
    assert torchtv.psnr(u, x) > torchtv.psnr(torchtv.inpaint(y, good, noise=0.08), x) - 0.7
    counts = torch.poisson(30 * x)
    for scale in (1, 1 / 30):
        u = torchtv.denoise(scale * counts, fidelity="poisson") / (30 * scale)
        assert torchtv.psnr(u, x) > torchtv.psnr(counts / 30, x) + 3


def test_tgv_beats_tv_on_a_smooth_cell():
    x, A = (
        torch.from_numpy(data.cell()[330:394, 380:444] / 255).float(),
        ops.PartialDCT((64, 64), 0.2),
    )
    first, second = (
        torchtv.psnr(torchtv.reconstruct(A(x), A, regularizer=R), x) for R in (TV(), TGV())
    )
    assert second > first + 6


@pytest.mark.parametrize("name", BUILDERS)
def test_spectral_steps_converge(name):
    A = build(name, (5, 6))
    f = noisy(A(scene(*A.shape)))
    mu = 60 / float(A.gain(A.adjoint(f))) ** 2
    u = torchtv.IADM(mu, beta=16, tau="bb", tol=1e-7, max_iter=20_000)(f, A)
    assert distance(u, torchtv.reconstruct(f, A, mu=mu, tol=1e-7)) < 2e-3


def test_spectral_steps_save_iterations_for_each_sample_alone():
    x, A = torch.stack([photograph(48), photograph(48).mT]), ops.PartialDCT((48, 48), 0.3)
    best, counts = torchtv.reconstruct(A(x), A, mu=500, tol=1e-5), []
    for tau in (None, "bb"):
        images = []
        torchtv.IADM(500, beta=16, tau=tau, tol=0, max_iter=400).solve(
            A(x), A, callback=lambda _, u, to=images: to.append(u)
        )
        counts.append((torchtv.relative_error(torch.stack(images), best) < 0.01).int().argmax(0))
    assert (counts[1] > 0).all() and (counts[1] < 0.6 * counts[0]).all()
    solver, f = torchtv.IADM(tau="bb", tol=0, max_iter=15), A(x.double())
    assert_close(solver(f, A)[1], solver(f[1], A))


@pytest.mark.parametrize("name", PRIORS)
def test_networks_with_any_prior_are_stored(name, tmp_path):
    R, A = PRIORS[name][0](), build("dct", SHAPE)
    net = torchtv.Unrolled((torchtv.ADMM if "tgv" in name else torchtv.IADM)(regularizer=R), 2)
    torchtv.save(net, tmp_path / "net")
    f, loaded = A(scene(*SHAPE)), torchtv.load(tmp_path / "net")
    assert torch.equal(loaded(f, A), net(f, A))
    assert [x.requires_grad for x in loaded.parameters()] == [
        x.requires_grad for x in net.parameters()
    ]


class Unfinished(torchtv.Regularizer):
    def analyze(self, u):
        return torchtv.functional.gradient(u)


class Squared(Unfinished):
    def analyze(self, u):
        return torchtv.functional.gradient(u).square()

    def prox(self, v, threshold):
        return v


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, A: torchtv.IADM(regularizer=TGV()), "IADM cannot handle TGV"),
        (lambda f, A: TGV() + TV(), "TGV cannot be part of a sum"),
        (lambda f, A: torchtv.IADM(fidelity="poisson"), 'cannot handle fidelity="poisson"'),
        (lambda f, A: torchtv.reconstruct(f, A, fidelity="poisson"), "negative entries"),
        (
            lambda f, A: torchtv.reconstruct(f, A, data_weight=f),
            "data_weight must be finite and non",
        ),
        (lambda f, A: torchtv.reconstruct(f, A, data_weight=torch.ones(3)), "shape of f"),
        (lambda f, A: -1 * TV(), "non-negative"),
        (lambda f, A: torchtv.FTVCS(tau="bb"), "needs IADM"),
        (
            lambda f, A: torchtv.reconstruct(f, A, regularizer=Filters(torch.ones(2, 3))),
            "image's axes",
        ),
        (lambda f, A: torchtv.IADM(regularizer=Unfinished())(f, A), "Unfinished must define prox"),
        (lambda f, A: torchtv.IADM(9, beta=9, regularizer=Squared())(f, A), "must be linear"),
        (lambda f, A: torchtv.Solver()(f, A), "must define init"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    A = build("dct")
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call(A(scene(*A.shape)), A)

"""Any linear L and any φ, against CVXPY; and the options of the built-in priors that train."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import differences, distance, matrix_of, noisy, photograph, scene
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import ADMM, IADM, TGV, TV, Filters, Wavelets, functional as F, operators as ops

SHAPE, MU = (3, 5, 6), 40
EDGES = torch.randint(90, (2, 131), generator=torch.Generator().manual_seed(0))
MAPS = 0.2 + torch.rand(2, 5, 6, generator=torch.Generator().manual_seed(0)).double()


class Graph(torchtv.Regularizer):
    def analyze(self, u):
        return u.flatten(1)[:, EDGES[0]] - u.flatten(1)[:, EDGES[1]]

    def penalty(self, v):
        return v.abs()

    def prox(self, v, threshold):
        return v.sgn() * (v.abs() - threshold).relu()


class Nuclear(torchtv.Regularizer):
    def analyze(self, u):
        return u.flatten(2)

    def penalty(self, v):
        return torch.linalg.svdvals(v).sum(1)

    def prox(self, v, threshold):
        U, s, Vh = torch.linalg.svd(v, full_matrices=False)
        return (U * (s[:, None] - threshold).relu()) @ Vh


class Groups(torchtv.Regularizer):
    channels = "coupled"

    def analyze(self, u):  # (N, C, H, W) to (N, C, 2, H, W)
        return F.gradient(u, boundary="neumann")

    def penalty(self, v):
        return v.norm(dim=1)

    def prox(self, v, threshold):
        return v * (1 - threshold / v.norm(dim=1, keepdim=True).clamp_min(threshold))


class Charbonnier(torchtv.Regularizer):
    def __init__(self):
        super().__init__()
        self.width = nn.Parameter(torch.tensor(0.1).double())

    def analyze(self, u):
        return F.gradient(u)

    def penalty(self, v):
        return (v.square().sum(1) + self.width.square()).sqrt()


def planes(u, boundary="periodic"):
    """For each axis, the differences of each of the three planes as rows."""
    return [u @ D.T for D in differences(SHAPE[1:], boundary)]


def flat(x):
    return cp.vec(x, order="C")


def tv(u, *more, maps=(1, 1)):
    parts = [flat(cp.multiply(np.broadcast_to(a, x.shape), x)) for a, x in zip(maps, planes(u))]
    return cp.sum(cp.norm(cp.vstack([*parts, *more]), 2, axis=0))


#: The prior, whether it takes the three planes for a volume, and its formula.
PRIORS = {
    "graph": (
        Graph,
        True,
        lambda u: cp.norm1(flat(u)[EDGES[0].numpy()] - flat(u)[EDGES[1].numpy()]),
    ),
    "nuclear": (
        lambda: 3 * Nuclear() + TV(axis_weights=(0, 1, 1)),
        True,
        lambda u: 3 * cp.normNuc(u) + tv(u),
    ),
    "groups": (
        Groups,
        False,
        lambda u: sum(cp.sum(cp.norm(x, 2, axis=0)) for x in planes(u, "neumann")),
    ),
    "smooth": (Charbonnier, False, lambda u: tv(u, np.full(90, 0.1))),
    "maps": (lambda: TV(axis_weights=MAPS), False, lambda u: tv(u, maps=MAPS.flatten(1).numpy())),
}


def case(name, kind="dct"):
    make, volume, _ = PRIORS[name]
    A = build(kind, SHAPE[1:])
    A = ops.Frames(A, 3) if volume else A
    return make(), A, noisy(A(scene(*SHAPE) * torch.tensor([1, 0.7, 0.4])[:, None, None]), 0.03)


@pytest.mark.parametrize("kind", ["dct", "blur"])
@pytest.mark.parametrize("name", PRIORS)
@torch.no_grad()
def test_they_reach_the_minimiser(name, kind):
    (R, A, f), u = case(name, kind), cp.Variable((3, 30))
    misfit = u @ matrix_of(getattr(A, "inner", A)).T - f.flatten(1).numpy()
    cost = PRIORS[name][2](u) + MU / 2 * cp.sum_squares(misfit)
    value = cp.Problem(cp.Minimize(cost)).solve("CLARABEL")
    best = torch.from_numpy(u.value).view(SHAPE)
    found = torchtv.objective(best, f, A, MU, regularizer=R).sum()
    assert float(found) == pytest.approx(value, rel=1e-5)
    assert distance(torchtv.reconstruct(f, A, mu=MU, regularizer=R, tol=1e-5), best) < 1e-3
    assert distance(IADM(MU, beta=8, regularizer=R, tol=1e-6)(f, A), best) < 1e-3


@pytest.mark.parametrize("name", PRIORS)
def test_they_train(name):
    (R, A, f), x = case(name), scene(*SHAPE)
    net = torchtv.Unrolled(IADM(MU, beta=8, regularizer=R), 4, checkpoint=name == "graph")
    optimizer, losses = torch.optim.Adam(net.log_gain.parameters(), 0.1), []
    for _ in range(6):
        optimizer.zero_grad()
        losses.append((net(A(x), A) - x).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.95 * losses[0] and all(p.grad.any() for p in net.parameters())
    assert gradcheck(lambda y: net(y, A), f.requires_grad_(), fast_mode=True)


def test_solve_inverts_any_l():
    class Check(IADM):
        def step(self, problem, state, **settings):
            R, b = problem.prior, state.image
            u = R.solve(b, settings["tau"])
            assert_close(R.Lt(R.L(u)) + settings["tau"] * u, b)
            return state

    R, A, f = case("graph")
    Check(regularizer=R, tol=0, max_iter=1)(f, A)


@pytest.mark.parametrize("kind", [IADM, ADMM])
@pytest.mark.parametrize("name", ["dct", "fourier"])
def test_gradients_reach_axis_weights_and_widths(kind, name):
    A = build(name, (4, 5))
    f = noisy(A(scene(2, 4, 5)), 0.1)

    def solve(numbers, maps, width):
        priors = [TV(axis_weights=numbers), TV(axis_weights=(numbers[0], 1), huber=width)]
        priors += [TV(axis_weights=maps, boundary="neumann")] + [TGV(alpha=width)] * (kind is ADMM)
        return [kind(9, beta=4, regularizer=R, tol=0, max_iter=3)(f, A) for R in priors]

    inputs = torch.tensor([0.5, 1.2]), 0.5 + torch.rand(2, 2, 4, 5), torch.tensor(0.2)
    assert gradcheck(solve, [x.double().requires_grad_() for x in inputs], fast_mode=True)


def test_each_sample_has_its_own_maps():
    A, maps = build("fourier", (5, 6)), torch.stack([MAPS, 2 * MAPS.flip(0)])
    f = noisy(A(scene(2, 3, 5, 6)))
    both = torchtv.reconstruct(f, A, regularizer=TV(axis_weights=maps), noise=0.01)
    for k in range(2):
        one = torchtv.reconstruct(f[k], A, regularizer=TV(axis_weights=[*maps[k]]), noise=0.01)
        assert_close(both[k], one)
    with pytest.raises(ValueError, match="leading dimensions"):
        torchtv.reconstruct(f.flatten(0, 1), A, regularizer=TV(axis_weights=maps))


def test_trained_options_are_stored(tmp_path):
    def trained(x):
        return nn.Parameter(torch.as_tensor(x))

    A = build("dct", (5, 6))
    f = A(scene(5, 6))
    priors = TV(axis_weights=(trained(0.5), 1), huber=trained(0.1)), TV(axis_weights=trained(MAPS))
    for R, count in zip((*priors, TGV(alpha=trained(1.5))), (2, 1, 1)):
        net = torchtv.Unrolled(ADMM(regularizer=R), 2, train=())
        torchtv.save(net, tmp_path / "net")
        loaded = torchtv.load(tmp_path / "net")
        assert torch.equal(loaded(f, A), net(f, A)) and len([*loaded.parameters()]) == count


BUILT_IN = {
    "tv": lambda: TV(boundary="neumann"),
    "tgv": lambda: TGV(boundary="neumann"),
    "wavelets": Wavelets,
    "open wavelets": lambda: Wavelets(boundary="neumann"),
    "prior": Filters.pretrained,
    "sum": lambda: TV() + 0.3 * Wavelets(),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_an_axis_of_length_one_changes_no_result(name):
    y, R = noisy(photograph(20).double(), 0.1), BUILT_IN[name]()
    for options in ({"mu": 12, "tol": 1e-4}, {"noise": 0.1}):
        picture = torchtv.denoise(y, regularizer=R, **options)
        volume = torchtv.denoise(y[None], spacing=(0.3, 1, 1), regularizer=R, **options)
        assert distance(volume[0], picture) < (2e-3 if "mu" in options else 0.02)


@pytest.mark.parametrize("name", BUILT_IN)
def test_spacing_weakens_the_long_axis(name):
    y, R = noisy(photograph(20).double(), 0.1), BUILT_IN[name]()
    even, long = (torchtv.denoise(y, mu=8, spacing=(s, 1), regularizer=R) for s in (1, 4))
    assert long.diff(dim=0).abs().mean() > 1.2 * even.diff(dim=0).abs().mean()


def test_tgv_with_spacing_is_the_scaled_model():
    (Dy, Dx), y = differences((5, 6)), noisy(scene(5, 6), 0.1)
    Dy, (u, a, b) = Dy / 4, (cp.Variable(30) for _ in range(3))
    first, second = [Dy @ u - a, Dx @ u - b], [Dy.T @ a, Dx.T @ b, (Dx.T @ a + Dy.T @ b) / 2**0.5]
    norms = [cp.sum(cp.norm(cp.vstack(x), 2, axis=0)) for x in (first, second)]
    cp.Problem(
        cp.Minimize(norms[0] + 2 * norms[1] + 4 * cp.sum_squares(u - y.flatten().numpy()))
    ).solve("CLARABEL")
    found = torchtv.denoise(y, mu=8, spacing=(4, 1), regularizer=TGV(), tol=1e-6)
    assert distance(found, torch.from_numpy(u.value).view(5, 6)) < 1e-3


def test_a_weight_per_pixel_needs_a_penalty_per_pixel():
    R, A, f = case("graph")
    with pytest.raises(ValueError, match="no weight per pixel"):
        torchtv.reconstruct(f, A, mu=MU, regularizer=R, weight=scene(*SHAPE))


@pytest.mark.parametrize("shape", [(5, 6), (16, 13)])
@pytest.mark.parametrize(
    "build", [torchtv.Wavelets, lambda: torchtv.Filters(torch.randn(3, 4, 5), zero_mean=True)]
)
@torch.no_grad()
def test_a_bank_of_filters_has_the_spectrum_of_its_impulse_response(build, shape):
    R, impulse = build().double(), torch.zeros(1, *shape, dtype=torch.float64)
    impulse[0, 0, 0] = 1
    expected = torch.fft.rfft2(R.analyze(impulse)[0]).abs().square().sum(0)
    found = R.fused(impulse[None], None, False).eigenvalues
    assert found[0, 0] == 0 and torch.allclose(found, expected, atol=1e-12)

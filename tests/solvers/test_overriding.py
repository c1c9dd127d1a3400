"""The built-ins are written as a user's would be, and the method that a user overrides runs."""

import ast
import inspect
import sys
import textwrap
from typing import NamedTuple

import pytest
import torch
from reference import distance, minimiser, noisy, scene
from torch import nn
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import ADMM, FTVCS, IADM, TGV, TV, Filters, Wavelets, operators as ops
from torchtv.common import internals
from torchtv.driver.primal_dual import PrimalDual
from torchtv.driver.running import image_of
from torchtv.problem.model import Model

FIXED = {"tol": 0, "max_iter": 12}
PRIORS = {
    "tv": TV,
    "open tv": lambda: TV(isotropic=False, boundary="neumann", axis_weights=(0.5, 2)),
    "huber": lambda: TV(huber=0.1, channels="coupled"),
    "wavelets": lambda: Wavelets(boundary="neumann"),
    "filters": lambda: Filters(torch.randn(3, 2, 3).double(), boundary="clamped"),
    "sum": lambda: TV() + 0.3 * Wavelets(),
    "tgv": lambda: TGV(boundary="neumann"),
}


def copied(kind, base, names, **attributes):
    """A class on the public base, from the source of these methods, which has no private name."""
    space = {"torch": torch, "State": State}
    for name in names:
        tree = ast.parse(textwrap.dedent(inspect.getsource(getattr(kind, name))))
        tree.body[0].decorator_list = []
        assert not [x for x in ast.walk(tree) if getattr(x, "attr", "").startswith("_")]
        exec(f"from __future__ import annotations\n{ast.unparse(tree)}", space)
    return type("Copy", (base,), {name: space[name] for name in names} | attributes)


class State(NamedTuple):
    image: torch.Tensor
    w: torch.Tensor
    lam: torch.Tensor
    beta: torch.Tensor


@pytest.mark.parametrize("kind", ["dct", "fourier", "radon"])
@pytest.mark.parametrize("name", ["tv", "open tv", "huber"])
def test_copies_of_iadm_and_tv_give_the_same_iterates(name, kind):
    R, A = PRIORS[name](), build(kind)
    methods = ("analyze", "synthesize", "penalty", "prox", "counted", "lengths", "scaled")
    options = ("isotropic", "boundary", "channels", "axis_weights", "huber")
    own = copied(TV, torchtv.Regularizer, methods, **{k: getattr(R, k) for k in options})()
    methods, tau = ("init", "step"), 1.5 / A.norm() ** 2
    solver = copied(IADM, torchtv.Solver, methods, settings=lambda *_: {"beta": 8.0, "tau": tau})
    x = scene(2, 3, *A.shape)
    f, weight = noisy(A(x)), scene(*A.shape)
    expected = IADM(40, beta=8, tau=tau, regularizer=R, **FIXED)(f, A, weight=weight)
    assert_close(solver(40, regularizer=own, **FIXED)(f, A, weight=weight), expected)
    assert_close(own(x), R(x))


def plain(kind):
    """A subclass whose `step` only passes the call on, which is enough to turn fusion off."""

    class Plain(kind):
        calls = 0

        def step(self, *arguments, **settings):
            self.calls += 1
            return super().step(*arguments, **settings)

    return Plain


@pytest.mark.parametrize("kind", ["dct", "fourier", "radon", "coils"])
@pytest.mark.parametrize("name", PRIORS)
@torch.no_grad()
def test_each_fused_step_equals_its_plain_step(name, kind):
    R, A = PRIORS[name](), build(kind)
    f = noisy(A(scene(2, 2, *A.shape)))
    cases = [(ADMM, {}), (ADMM, {"fidelity": "l1"})]
    cases += [] if f.is_complex() else [(ADMM, {"bounds": (0.3, 0.8)})]
    if name != "tgv":
        cases += [(x, {"precondition": on}) for x in (IADM, FTVCS) for on in (False, True)]
    for solver, options in cases:
        fused, own = (
            x(9, automatic=False, regularizer=R, **FIXED, **options)
            for x in (solver, plain(solver))
        )
        assert_close(*(x(f, A) for x in (own, fused)))
        assert own.calls == FIXED["max_iter"]
    if name != "tgv":
        problem, steps = torchtv.Problem(f, A, Model(R)), (PrimalDual, plain(PrimalDual))
        assert_close(*(image_of(x(**FIXED), problem, problem.per_sample(9.0)) for x in steps))


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("complex", [False, True])
def test_each_built_in_prior_has_the_public_methods(name, complex):
    R, x = PRIORS[name](), scene(2, 3, 7, 10)
    x = x if R.channels == "coupled" else x[:, 0]
    v = torch.complex(R.analyze(x), R.analyze(x.flip(-1))) if complex else R.analyze(x)
    value = R(torch.complex(x, x.flip(-1)) if complex else x)
    assert_close(R.penalty(v).flatten(1).sum(1), value, rtol=1e-3, atol=0)

    def cost(w):
        return 0.1 * R.penalty(w).sum() + (w - v).abs().square().sum() / 2

    w = R.prox(v, 0.1)
    assert all(cost(w) < cost(other) for other in (v, w.lerp(v, 0.2), w.lerp(v, -0.2), 0.97 * w))


def hard(v, threshold):
    return v * (v.abs() > (2 * threshold) ** 0.5)


@pytest.mark.parametrize("name", ["tv", "huber", "wavelets", "filters", "tgv"])
@pytest.mark.parametrize("how", ["subclass", "instance", "patch"])
def test_an_overridden_prox_runs(name, how, monkeypatch):
    R, A, calls = PRIORS[name](), build("dct"), []

    def prox(self, v, threshold):
        calls.append(1)
        return hard(v, threshold)

    if how == "subclass":
        R.__class__ = type("Own", (type(R),), {"prox": prox})
    elif how == "instance":
        R.prox = prox.__get__(R)
    else:
        monkeypatch.setattr(type(R), "prox", prox)
    f = A(scene(2, *A.shape))
    for solve in (ADMM(regularizer=R, **FIXED), torchtv.Unrolled(ADMM(regularizer=2 * R), 2)):
        calls.clear()
        assert solve(f, A).isfinite().all() and calls
    calls.clear()
    assert torchtv.denoise(scene(2, 7, 10), mu=9, regularizer=R, **FIXED).isfinite().all() and calls


def test_a_subclass_that_changes_one_method_gets_the_others_to_match():
    class Doubled(TV):
        def analyze(self, u):
            return 2 * super().analyze(u)

    class Squares(TV):
        def penalty(self, v):
            return v.square() / 2

    A = build("dct")
    f = noisy(A(scene(*A.shape)))
    u = torchtv.reconstruct(f, A, mu=60, regularizer=Doubled(), tol=1e-5)
    assert distance(u, minimiser(f, A, 30)) < 1e-3
    u, F = torchtv.reconstruct(f, A, mu=60, regularizer=Squares(), tol=1e-5), torchtv.functional
    assert distance(F.divergence(F.gradient(u)), 60 * A.H(A(u) - f)) < 1e-3


@pytest.mark.parametrize("kind", [IADM, FTVCS, ADMM])
def test_overridden_settings_are_used(kind):
    class Own(kind):
        def settings(self, problem):
            return super().settings(problem) | {"beta": 3.0}

    A = build("dct")
    f, expected = A(scene(*A.shape)), kind(beta=3.0, **FIXED)
    assert_close(Own(**FIXED)(f, A), expected(f, A))
    assert_close(torchtv.Unrolled(Own(), 12)(f, A), expected(f, A))


@pytest.mark.parametrize("name", ["dct", "blur", "fourier", "identity", "mask", "dense", "radon"])
def test_an_operator_with_another_map_loses_its_short_cuts(name):
    A, ramp = build(name), torch.linspace(0.5, 2, 10).double()
    A = getattr(A, "inner", A)

    class Shaded(type(A)):
        def forward(self, x):
            return super().forward(ramp * x)

        def adjoint(self, f):
            return ramp * super().adjoint(f)

    A.__class__ = Shaded
    f = noisy(A(scene(7, 10)))
    best = minimiser(f, A, 30, complex=f.is_complex())
    assert distance(torchtv.reconstruct(f, A, mu=30, tol=1e-5), best) < 1e-3


def test_wrappers_know_what_their_operator_knows():
    dct, mask = build("dct"), build("mask")
    f, u, tau = dct(scene(7, 10)), scene(7, 10).flip(0), torch.full((1, 1), 0.1).double()
    assert_close((2 * dct).gradient_step(f)(u, tau), u - tau * 2 * dct.H(2 * dct(u) - f))
    assert (
        (2 * mask).traits.leaves_holes
        and ops.Frames(mask, 2).traits.leaves_holes
        and (-dct).traits.incoherent
    )


class HalfQuadratic(torchtv.Solver):
    class State(NamedTuple):
        image: torch.Tensor
        last: torch.Tensor

    def settings(self, problem):
        return {"beta": 30.0, "theta": 0.0, "sign": -1.0}

    def init(self, problem):
        return self.State(problem.start, problem.start)

    def step(self, problem, state, mu, beta, theta, sign):
        R, (u, last) = problem.prior, state
        v = u - sign * R.Lt(R.shrink(R.L(u), 1 / beta) - R.L(u)) / 8 + theta * (u - last)
        return self.State(self.fit(problem, v, beta / mu), u)

    def fit(self, problem, v, damping):
        return problem.data.step(v, damping)


@pytest.mark.parametrize("name", ["dct", "radon", "coils"])
def test_a_step_has_a_data_step(name):
    class Other(HalfQuadratic):
        def fit(self, problem, v, damping):
            return torchtv.data_consistency(v, problem.f, problem.A, damping)

    class Alone(HalfQuadratic):
        def step(self, problem, state, mu, **_):
            return self.State(problem.data.step(state.image, 1 / mu), state.image)

    A = build(name)
    f = noisy(A(scene(2, 7, 10)))
    assert_close(Other(**FIXED)(f, A), HalfQuadratic(**FIXED)(f, A))
    w, v = torch.rand(f.shape).double(), A.H(f) / 2
    u = Alone(5, tol=0, max_iter=1)(f, A, data_weight=w, x0=v)
    assert distance(5 * A.H(w * (f - A(u))), u - v) < 1e-7


def test_settings_that_are_zero_or_negative_train_and_shrinkage_reaches_the_step():
    class Soft(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.ones(()))

        def forward(self, v, threshold):
            return v.sign() * (v.abs() - self.gain * threshold).relu()

    A, x = build("dct"), scene(7, 10)
    net = torchtv.Unrolled(HalfQuadratic(), 4, shrinkage=Soft())
    (net(A(x), A) - x).square().sum().backward()
    torch.optim.Adam(net.parameters(), 0.1).step()
    schedule = net.schedule(A(x), A)
    assert schedule["theta"][1:].abs().min() > 0.05 and (schedule["sign"] + 1).abs().min() > 0.05
    assert net.shrinkage.gain != 1


@pytest.mark.parametrize("kind", [IADM, ADMM, HalfQuadratic])
def test_a_derived_adjoint_trains_under_checkpoints(kind):
    x, gradients = scene(7, 10), []
    for name, checkpoint in (("function", False), ("autograd function", True)):
        A, net = build(name), torchtv.Unrolled(kind(), 5, checkpoint=checkpoint)
        (net(A(x), A) - x).square().sum().backward()
        gradients.append([p.grad for p in net.parameters()])
    assert_close(*gradients)


def test_it_solves_without_pytorchs_private_names(monkeypatch):
    A = build("dct")
    f = A(scene(7, 10))
    expected = torchtv.reconstruct(f, A, **FIXED)
    for name in ("_func_is_active", "_is_tracing", "_is_batched", "_dispatch_modes", "_CAN_TELL"):
        monkeypatch.setattr(internals, name, None)
    assert_close(torchtv.reconstruct(f, A, **FIXED), expected)
    assert_close(torch.vmap(lambda y: torchtv.reconstruct(y, A, **FIXED))(f[None])[0], expected)
    others = [
        x for name, x in sys.modules.items() if name.startswith("torchtv.") and x is not internals
    ]
    assert not [
        x for x in others if getattr(x, "__file__", None) and "torch._" in inspect.getsource(x)
    ]

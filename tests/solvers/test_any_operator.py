"""IADM and FTVCS with the metric, with automatic parameters, and with an honest stop."""

import warnings

import pytest
import torch
from reference import distance, minimiser, noisy, photograph, scene
from torch.autograd import gradcheck
from torch.testing import assert_close
from zoo import BUILDERS, build

import torchtv
from torchtv import FTVCS, IADM, TwIST, operators as ops

SIDE = (32, 32)
LINE = (-torch.arange(-4.0, 5).square() / 4.5).exp()
OPERATORS = {
    "blur": lambda: ops.Blur(LINE[:, None] * LINE / LINE.sum() ** 2, SIDE),
    "ct": lambda: ops.Radon(SIDE, torch.arange(16) * torch.pi / 16),
    "mri": lambda: ops.Fourier(ops.variable_density_mask(SIDE, 0.25)),
    "signed": lambda: ops.Hadamard(SIDE, 0.4, patterns="signed"),
    "binary": lambda: ops.Hadamard(SIDE, 0.4, patterns="binary"),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_the_metric_leads_to_the_minimiser(name):
    A = build(name, (5, 6))
    f = noisy(A(scene(*A.shape)))
    mu = 60 / float(A.gain(A.adjoint(f))) ** 2
    u = IADM(mu, beta=16, precondition=True, tol=1e-7, max_iter=20_000)(f, A)
    best = minimiser(f, A, mu, complex=u.is_complex())
    values = [torchtv.objective(x, f, A, mu) for x in (u, best)]
    assert float(values[0]) == pytest.approx(float(values[1]), rel=1e-4)
    assert distance(u, best) < 2e-3


@pytest.mark.parametrize("shape", [(24,), (6, 7), (3, 4, 5)])
def test_it_takes_weights_in_any_dimension(shape):
    A = ops.Blur(torch.ones([3] * len(shape)).double() / 3 ** len(shape), shape)
    f, w = noisy(A(torch.rand(2, *shape).double())), 0.2 + torch.rand(2, *shape).double()
    best = torchtv.reconstruct(f, A, mu=300, data_weight=w, tol=1e-6)
    u = IADM(300, beta=8, precondition=True, tol=1e-7)(f, A, data_weight=w)
    assert distance(u, best) < 1e-3
    solver = IADM(300, beta=8, precondition=True, tol=0, max_iter=9)
    assert_close(solver(f, A, data_weight=w)[1], solver(f[1], A, data_weight=w[1]))


@pytest.mark.parametrize("name", ["blur", "ct", "mri"])
def test_the_metric_gets_further_in_a_fifth_of_the_iterations(name):
    A = OPERATORS[name]()
    f = noisy(A(photograph(32)), sigma := 0.01 * float(A.gain(A.H(A(photograph(32))))))
    best = torchtv.solve(f, A, noise=sigma, tol=1e-5)
    plain, fast = (
        IADM(best.mu, beta=16, tol=0, max_iter=n, precondition=n == 60)(f, A) for n in (300, 60)
    )
    assert distance(fast, best.image) < distance(plain, best.image)


@pytest.mark.parametrize("kind", [IADM, FTVCS])
def test_where_the_spectrum_is_flat_it_is_the_papers_step(kind):
    A = ops.PartialDCT(SIDE)
    f, fixed = A(photograph(32)), {"tol": 0, "max_iter": 9}
    assert torch.equal(
        kind(precondition=True, **fixed)(f, A), kind(precondition=False, **fixed)(f, A)
    )


@pytest.mark.parametrize("name", ["fourier", "radon"])
def test_it_is_differentiable(name):
    A = build(name, (5, 6))
    f, g = noisy(A(scene(5, 6)), 0.05).requires_grad_(), A.H(A(scene(5, 6).flip(0)))
    net = torchtv.Unrolled(IADM(30, beta=8, precondition=True), 3)
    assert gradcheck(lambda y: net(y, A), f, fast_mode=True)
    solvers = IADM(30, beta=8, precondition=True, tol=1e-8), torchtv.ADMM(30, tol=1e-7)
    assert (
        distance(*(torch.autograd.grad(torchtv.Implicit(x)(f, A), f, g)[0] for x in solvers)) < 0.02
    )


@pytest.mark.parametrize(("scale", "share"), [(1e-4, 0), (1e4, 0.02)])
@pytest.mark.parametrize("name", OPERATORS)
def test_automatic_is_near_reconstruct_in_any_units(name, scale, share):
    A, x = OPERATORS[name](), photograph(32)
    sigma = share * float(A.gain(A.H(A(x))))
    f, told = scale * noisy(A(x), sigma), {"noise": scale * sigma} if share else {}
    reference = torchtv.psnr(torchtv.reconstruct(f, A, **told) / scale, x)
    for kind, loss in ((IADM, 0.5), (FTVCS, 1.0), (torchtv.ADMM, 0.5), (TwIST, 1.5)):
        solution = kind().solve(f, A, **told)
        assert solution.converged and torchtv.psnr(solution.image / scale, x) > reference - loss


@pytest.mark.parametrize("kind", [IADM, FTVCS, TwIST])
@pytest.mark.parametrize("name", ["signed", "binary"])
def test_short_steps_are_not_reported_as_convergence(kind, name):
    A = OPERATORS[name]()
    with pytest.warns(UserWarning, match="leave mu or beta out|max_iter"):
        assert not kind(automatic=False).solve(A(torchtv.phantom(32)), A).converged


def test_ftvcs_is_judged_by_its_own_problem():
    A = ops.PartialDCT(SIDE, 0.5)
    f = A(torchtv.phantom(32))
    with warnings.catch_warnings(action="error"):
        solution = FTVCS(30, beta=1.0, tol=1e-5).solve(f, A)
    assert solution.converged and distance(solution.image, torchtv.reconstruct(f, A, mu=30)) > 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, A: IADM(300)(f, A, noise=0.1), "not both"),
        (lambda f, A: FTVCS(automatic=False)(f, A, noise=0.1), "not both"),
        (lambda f, A: IADM(tau="bb", precondition=True), "choose one"),
        (lambda f, A: IADM()(f, A, mu=9, noise=0.1), "not both"),
    ],
)
def test_options_that_would_be_ignored_are_refused(call, message):
    A = build("dct")
    with pytest.raises(ValueError, match=message):
        call(A(scene(*A.shape)), A)


@pytest.mark.parametrize("kind", [IADM, FTVCS])
def test_with_both_given_it_is_the_papers_method(kind):
    A, paper = OPERATORS["blur"](), kind(automatic=False)
    f, runs = A(photograph(32)), [kind(paper.mu, beta=paper.beta), kind(beta=paper.beta)]
    with warnings.catch_warnings(action="ignore"):
        expected = paper(f, A)
        assert torch.equal(runs[0](f, A), expected) and torch.equal(
            runs[1](f, A, mu=paper.mu), expected
        )


@pytest.mark.parametrize("kind", [IADM, FTVCS, TwIST, torchtv.ADMM])
def test_an_automatic_run_stops_when_it_is_done(kind):
    A = ops.PartialDCT((64, 64))
    solution = kind().solve(noisy(A(photograph(64))), A, noise=0.01)
    assert solution.converged and solution.iterations < 200 and solution.noise == 0.01


@pytest.mark.parametrize("level", [1e2, 1e4])
@pytest.mark.parametrize("given", [{}, {"automatic": False}], ids=str)
@pytest.mark.parametrize("kind", [IADM, FTVCS, TwIST, torchtv.ADMM])
def test_a_bright_background_does_not_pass_for_convergence(kind, given, level):
    A, x = ops.PartialDCT(SIDE, 0.4), torchtv.phantom(32).double()
    best = torchtv.reconstruct(A(x), A, mu=500, tol=1e-5)
    with warnings.catch_warnings(action="ignore"):
        found = kind(500, max_iter=1000, **given).solve(A(x + level), A)
    assert not found.converged or distance(found.image - level, best) < 0.15

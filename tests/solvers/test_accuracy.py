"""Every solver, model and operator against CVXPY."""

import math

import pytest
import torch
from reference import distance, minimiser, noisy, scene
from zoo import BUILDERS, build

import torchtv
from torchtv import TV, operators as ops

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
TIGHT = {"tol": 1e-8, "max_iter": 30_000}


def measure(A, *batch):
    x = scene(*batch, *A.shape)
    is_complex = A.gram(x).is_complex()
    return noisy(A(x * torch.exp(1j * x.mT.flip(-1).mT) if is_complex else x)), is_complex


@pytest.mark.parametrize("name", BUILDERS)
def test_admm_and_reconstruct_reach_the_minimiser(name):
    A = build(name)
    f, is_complex = measure(A)
    best = minimiser(f, A, 60, complex=is_complex)
    assert distance(torchtv.ADMM(60, **TIGHT)(f, A), best) < 1e-4
    assert distance(torchtv.reconstruct(f, A, mu=60, **TIGHT), best) < 1e-4
    single = f.to(torch.complex64 if f.is_complex() else torch.float32)
    assert distance(torchtv.reconstruct(single, A, mu=60), best) < 1e-2


@pytest.mark.parametrize("name", ["dct", "raw gaussian", "fourier"])
def test_the_papers_solvers_reach_their_minimisers(name):
    A = build(name)
    f, is_complex = measure(A)
    best = minimiser(f, A, 60, complex=is_complex)
    assert distance(torchtv.IADM(60, beta=16, **TIGHT)(f, A), best) < 1e-4
    assert distance(torchtv.TwIST(60, tol=1e-13)(f, A), best) < 1e-4
    penalised = minimiser(f, A, 60, beta=32, complex=is_complex)
    for beta in (32, (4, 16, 32)):
        assert distance(torchtv.FTVCS(60, beta=beta, **TIGHT)(f, A), penalised) < 1e-4


@pytest.mark.parametrize("name", ["dct", "patterns", "sparse", "binary hadamard"])
@pytest.mark.parametrize("mu", [1.0, 500.0, 1e5])
def test_default_stopping_is_within_one_percent(name, mu):
    A = build(name, (16, 20))
    f, _ = measure(A)
    assert distance(torchtv.reconstruct(f.float(), A, mu=mu), minimiser(f, A, mu)) < 1e-2


def test_an_ill_conditioned_operator_without_a_data_step_converges():
    from skimage.transform import radon

    basis = torch.eye(400, dtype=torch.float64).reshape(-1, 20, 20).numpy()
    columns = [torch.from_numpy(radon(x, range(0, 180, 15), circle=False)).flatten() for x in basis]
    dense = ops.Dense(torch.stack(columns, 1), (20, 20))
    f, A = dense(scene(20, 20)), ops.Function(dense, dense.adjoint, shape=(20, 20))
    u = torchtv.ADMM(300, tol=5e-4)(f.float(), A)
    assert distance(u, minimiser(f, dense, 300)) < 1e-2


@pytest.mark.parametrize("beta", [1e-3, 1e6])
def test_a_bad_penalty_does_not_pass_for_convergence(beta):
    A = build("dct")
    with pytest.warns(torchtv.ConvergenceWarning):
        assert not torchtv.ADMM(60, beta=beta, max_iter=200).solve(measure(A)[0], A).converged


REGULARISERS = {
    "anisotropic": TV(isotropic=False),
    "neumann": TV(boundary="neumann"),
    "coupled": TV(channels="coupled"),
    "everything": TV(
        isotropic=False, boundary="neumann", channels="coupled", axis_weights=(2, 0.5)
    ),
}


@pytest.mark.parametrize("kind", REGULARISERS)
@pytest.mark.parametrize("name", ["dct", "fourier"])
def test_regularisers(kind, name):
    A, tv = build(name, (6, 7)), REGULARISERS[kind]
    f, is_complex = measure(A, *[3] * (tv.channels == "coupled"))
    weight = torch.rand(A.shape, dtype=torch.float64) + 0.5
    options = {"regularizer": tv, "weight": weight}
    best = minimiser(f, A, 60, complex=is_complex, **options)
    for solver in (
        torchtv.ADMM(60, regularizer=tv, **TIGHT),
        torchtv.IADM(60, beta=16, regularizer=tv, **TIGHT),
    ):
        assert distance(solver(f, A, weight=weight), best) < 1e-4
    assert distance(torchtv.reconstruct(f, A, mu=60, **options), best) < 1e-2
    penalised = minimiser(f, A, 60, beta=8, complex=is_complex, **options)
    assert (
        distance(torchtv.FTVCS(60, beta=8, regularizer=tv, **TIGHT)(f, A, weight=weight), penalised)
        < 1e-4
    )


@pytest.mark.parametrize("kind", ["dct", "fourier"])
def test_volumes(kind):
    shape, tv = (3, 4, 5), TV(boundary="neumann", axis_weights=(0.5, 1, 1))
    mask = ops.variable_density_mask(shape, 0.6)
    A = ops.PartialDCT(shape, 0.6) if kind == "dct" else ops.Fourier(mask, ndim=3)
    f, is_complex = measure(A)
    best = minimiser(f, A, 60, regularizer=tv, complex=is_complex)
    assert distance(torchtv.reconstruct(f, A, mu=60, regularizer=tv, **TIGHT), best) < 1e-4


CONSTRAINTS = {
    "box": {"mu": 60.0, "bounds": (0.25, 0.75)},
    "floor": {"mu": 60.0, "bounds": (0.3, None)},
    "exact": {"mu": math.inf},
    "l1": {"mu": 2.0, "fidelity": "l1"},
    "l1 in a box": {"mu": 2.0, "fidelity": "l1", "bounds": (0.25, 0.75)},
}


@pytest.mark.parametrize("kind", CONSTRAINTS)
@pytest.mark.parametrize("name", ["dct", "patterns", "real fourier", "function", "complex dense"])
def test_constraints(kind, name):
    A, options = build(name, (6, 7)), CONSTRAINTS[kind]
    f, is_complex = measure(A)
    if kind == "exact":
        f = A(scene(*A.shape))
    if is_complex and "bounds" in options:
        with pytest.raises(ValueError, match="bounds need real images"):
            torchtv.reconstruct(f, A, **options)
        return
    best = minimiser(f, A, complex=is_complex, **options)
    assert distance(torchtv.reconstruct(f, A, **options, tol=1e-7, max_iter=30_000), best) < 2e-4
    assert distance(torchtv.reconstruct(f, A, **options), best) < 1e-2


def test_the_papers_phantom_experiment():
    x, A = torchtv.phantom(128), ops.PartialDCT((128, 128), ratio=0.3, seed=0)
    f = noisy(A(x), 0.001)
    paper = torchtv.IADM(mu=500, beta=64, tau=1.9, tol=5e-5).solve(f, A)
    assert paper.iterations <= 280 and torchtv.relative_error(paper.image, x) <= 0.0337
    assert paper.objective == pytest.approx(724, rel=0.01)
    fast = torchtv.ADMM(mu=10_000, tol=5e-5).solve(f, A)
    assert fast.iterations <= 300 and torchtv.relative_error(fast.image, x) < 0.01

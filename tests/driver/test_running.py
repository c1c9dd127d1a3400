"""What surrounds the mathematics: batches, stopping, reporting and bad input."""

import functools
import math
import subprocess
import sys

import pytest
import torch
from hypothesis import given, settings, strategies as st
from reference import differences, distance, matrix_of, noisy, scene
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import operators as ops
from torchtv.driver import batching

SOLVES = {
    "iadm": torchtv.IADM(60, beta=16, tol=1e-3).solve,
    "ftvcs": torchtv.FTVCS(60, automatic=False).solve,
    "admm": torchtv.ADMM(60, tol=1e-3).solve,
    "twist": torchtv.TwIST(60).solve,
    "automatic": torchtv.solve,
}
every_solver = pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)


@pytest.fixture
def problem():
    A = ops.PartialDCT((12, 10), 0.5)
    return noisy(A(scene(12, 10))), A


@every_solver
@settings(max_examples=5)
@given(
    name=st.sampled_from(["dct", "block", "fourier", "coils", "function"]),
    shape=st.tuples(st.integers(4, 9), st.integers(4, 9)),
)
def test_a_sample_does_not_depend_on_its_batch(solve, name, shape):
    A = build(name, shape)
    x = torch.stack([scene(*shape), 5 * torch.rand(shape), torch.zeros(shape), torch.ones(shape)])
    f = A(x.reshape(2, 2, *shape))
    together = solve(f, A)
    for index in [(0, 0), (0, 1), (1, 0)]:
        alone = solve(f[index], A)
        assert_close(together.image[index], alone.image, rtol=1e-6, atol=1e-7)
        assert together.iterations[index] == alone.iterations


@every_solver
def test_chunks_give_the_same_as_a_whole_batch(solve, monkeypatch):
    A = ops.PartialDCT((8, 8), 0.5)
    f, options = A(scene(5, 8, 8)), {"mu": torch.arange(20.0, 120, 20), "weight": scene(5, 8, 8)}
    whole = solve(f, A, **options)
    monkeypatch.setattr(batching, "CHUNK_PIXELS", 128)
    split = solve(f, A, **options)
    assert_close((split.image, split.iterations), (whole.image, whole.iterations))
    assert (solve(f, A, state=split.state, **options).iterations <= 10).all()


@pytest.mark.parametrize("with_coils", [False, True])
def test_each_sample_may_have_its_own_mask_and_mu(with_coils):
    masks = torch.stack([ops.variable_density_mask((8, 9), 0.5, seed=seed) for seed in (0, 1)])
    coils = build("coils", (8, 9)).coils if with_coils else None
    A, mu = ops.Fourier(masks[:, None], coils=coils), torch.tensor([20.0, 300.0])
    f = A(scene(2, 3, 8, 9))
    u = torchtv.reconstruct(f, A, mu=mu)
    for i in range(2):
        assert_close(u[i], torchtv.reconstruct(f[i], ops.Fourier(masks[i], coils=coils), mu=mu[i]))


@every_solver
def test_history_callback_and_progress_leave_the_result_alone(solve, problem, capsys):
    seen = []
    watched = solve(*problem, history=True, progress=True, callback=lambda k, u: seen.append(k))
    assert torch.equal(watched.image, solve(*problem).image)
    assert seen == list(range(1, watched.iterations + 1))
    objective, change, seconds = watched.history
    assert len(objective) == len(change) == len(seen) and (seconds.diff() > 0).all()
    assert_close(objective[-1], watched.objective)
    assert "change=" in capsys.readouterr().err


def test_twist_does_not_stop_at_its_first_slow_step():
    x, A = torchtv.phantom(64), ops.PartialDCT((64, 64), 0.3)
    assert torchtv.relative_error(torchtv.TwIST(2000)(A(x), A), x) < 0.05


def test_twist_is_monotone(problem):
    objective = torchtv.TwIST(500, tol=1e-5).solve(*problem, history=True).history.objective
    assert (objective.diff() <= 1e-6 * objective[1:]).all()


@pytest.mark.parametrize("kind", [torchtv.IADM, torchtv.ADMM, torchtv.TwIST])
def test_a_warm_start_continues_exactly(kind, problem):
    kind = functools.partial(kind, automatic=False)
    first = kind(tol=0, max_iter=6).solve(*problem)
    assert first.iterations == 6 and not first.converged
    second = kind(tol=0, max_iter=4).solve(*problem, state=first.state)
    assert_close(second.image, kind(tol=0, max_iter=10)(*problem))


@every_solver
def test_a_warm_start_may_come_from_another_operator(solve):
    old, new = (ops.Sparse(torch.rand(40, 70).round().to_sparse() / 20, (7, 10)) for _ in range(2))
    state, f = solve(old(scene(7, 10)), old, mu=300).state, new(scene(7, 10))
    assert solve(f, new, mu=300, state=state).objective < 1.05 * solve(f, new, mu=300).objective


@pytest.mark.parametrize("metric", [torchtv.psnr, torchtv.relative_error])
def test_metrics_of_a_signal_ask_for_ndim(metric):
    u, reference = torch.full((5,), 1.1), torch.ones(5)
    assert_close(metric(u, reference, ndim=1), metric(u[None], reference[None]))
    assert_close(metric(u, reference, ndim=0), metric(u, reference, ndim=1))
    with pytest.raises(ValueError, match="ndim=1"):
        metric(u, reference)


def test_objective_matches_its_formula(problem):
    f, A = problem
    u = torch.rand(A.shape, dtype=torch.float64)
    down, across = (torch.from_numpy(D @ u.flatten().numpy()) for D in differences(A.shape))
    residual = torch.from_numpy(matrix_of(A)) @ u.flatten() - f
    tv = torch.hypot(down, across).sum()
    assert_close(torchtv.objective(u, f, A, mu=8), tv + 4 * residual.square().sum())
    assert_close(torchtv.objective(u, f, A, mu=8, fidelity="l1"), tv + 8 * residual.abs().sum())


def test_running_out_of_iterations_warns(problem):
    with pytest.warns(torchtv.ConvergenceWarning, match="raise max_iter"):
        assert not torchtv.IADM(max_iter=3).solve(*problem).converged


def test_an_operator_blind_to_the_mean_warns():
    A = ops.PartialDCT((8, 8), rows=list(range(1, 40)))
    with pytest.warns(UserWarning, match="mean"):
        assert torchtv.reconstruct(A(scene(8, 8)), A).isfinite().all()


@pytest.mark.parametrize("iterations", [200, 5000])
def test_divergence_is_reported(problem, iterations):
    with pytest.raises(torchtv.DivergenceError):
        torchtv.IADM(tau=2.3, tol=0, max_iter=iterations)(*problem)


def test_a_wrong_adjoint_is_reported(problem):
    f, A = problem
    with pytest.raises(torchtv.DivergenceError, match="check_adjoint"):
        torchtv.IADM()(f, ops.Function(A, lambda f: -A.adjoint(f), shape=A.shape))


@every_solver
def test_integers_numpy_and_empty_batches(solve):
    A = build("dense")
    f = (100 * A(scene(*A.shape))).round()
    from_integers = solve(f.int().numpy(), A, mu=1).image
    assert from_integers.dtype == torch.float32
    assert distance(from_integers, solve(f.float(), A, mu=1).image) == 0
    empty = solve(f.expand(0, 3, -1), A)
    assert empty.image.shape == (0, 3, *A.shape) and empty.iterations.shape == (0, 3)


@pytest.mark.parametrize("level", [0.0, 0.7, 1e4])
@pytest.mark.parametrize("name", ["dct", "patterns", "fourier", "sparse", "coils"])
def test_flat_images_converge(name, level):
    A, x = build(name), torch.full((7, 10), level)
    assert (torchtv.reconstruct(A(x), A) - x).abs().max() <= 1e-3 * level


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, A: torchtv.reconstruct(f[:-1], A), r"f must have shape \(\.\.\., 60\).*59"),
        (lambda f, A: torchtv.reconstruct(f / 0, A), "f must be finite"),
        (lambda f, A: torchtv.reconstruct(f, A, mu=-1), "mu must be finite and positive, got -1"),
        (lambda f, A: torchtv.reconstruct(f, A, mu=torch.ones(3)), "one per sample"),
        (lambda f, A: torchtv.reconstruct(f, A, mu=1, noise=1), "not both"),
        (lambda f, A: torchtv.reconstruct(f, A, maxiter=9), "no option maxiter; .* max_iter"),
        (lambda f, A: torchtv.reconstruct(f, A, noise=math.nan), "noise must be"),
        (lambda f, A: torchtv.reconstruct(f, A, bounds=(1, 0)), "lower < upper"),
        (lambda f, A: torchtv.reconstruct(f, A, weight=torch.ones(3)), "weight must broadcast"),
        (
            lambda f, A: torchtv.reconstruct(f, A, regularizer=torchtv.TV(channels="coupled")),
            "channel",
        ),
        (lambda f, A: torchtv.reconstruct(f.to("meta"), A), "f is on meta"),
        (lambda f, A: torchtv.reconstruct(f, torch.eye(3)), r"operators\.Dense"),
        (lambda f, A: torchtv.IADM(beta=0), "beta must be"),
        (lambda f, A: torchtv.IADM(max_iter=0), "max_iter must be"),
        (lambda f, A: torchtv.IADM(tau=2)(f, A), r"tau must be below 2/‖A‖² = 2 .*got 2"),
        (lambda f, A: torchtv.IADM(bounds=(0, 1)), "IADM cannot handle bounds"),
        (lambda f, A: torchtv.TwIST(math.inf), "TwIST cannot handle the exact constraint"),
        (lambda f, A: torchtv.FTVCS(fidelity="l1"), "FTVCS cannot handle fidelity"),
        (lambda f, A: torchtv.FTVCS(beta=(8, 4)), "increasing"),
        (
            lambda f, A: torchtv.ADMM().solve(f, A, state=torchtv.solve(f.expand(2, -1), A).state),
            "state must",
        ),
    ],
)
def test_bad_input(problem, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*problem)


def test_compile_falls_back_where_there_is_no_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "no-compiler"))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    code = (
        "import torch, torchtv; A = torchtv.operators.PartialDCT((8, 8)); f = A(torch.rand(8, 8));"
        "assert torch.equal(torchtv.reconstruct(f, A, compile=True), torchtv.reconstruct(f, A))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "runs eagerly" in done.stderr


@pytest.mark.parametrize("name", ["dct", "fourier"])
def test_compile_gives_the_same_image(name, recwarn):
    A = build(name)
    f = noisy(A(scene(*A.shape)))
    assert_close(torchtv.reconstruct(f, A, compile=True), torchtv.reconstruct(f, A))
    assert [str(w.message) for w in recwarn if "runs eagerly" in str(w.message)] == []

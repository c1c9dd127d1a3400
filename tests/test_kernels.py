"""Every kernel against its PyTorch formula, and in the places where programs run them."""

import math
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close
from torchtv.regularizers.regularizer import Regularizer

import torchtv
from torchtv import operators as ops
from torchtv.kernels import (
    cosine,
    laplacian,
    launch,
    norms,
    prox,
    rearranging,
    relaxation,
    shrinkage,
    sums,
)
from torchtv.kernels.grid import Grid

every_precision = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
MODELS = {  # planes, axes, isotropic, coupled
    "grey": (1, 2, True, True),
    "complex": (2, 2, True, True),
    "colour volume": (3, 3, True, True),
    "anisotropic, apart": (2, 3, False, False),
}
every_model = pytest.mark.parametrize("model", MODELS)
sizes = st.tuples(st.sampled_from([1, 5, 70]), st.integers(1, 4), st.sampled_from([1, 7, 16, 33]))
variants = given(
    size=sizes, neumann=st.booleans(), weighted=st.booleans(), threads=st.integers(1, 3)
)


def both(function, threads):
    """The result of the kernels on so many threads, and that of the formulas."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "_GRAIN", 1)
        patch.setattr(cosine, "_LARGE", 1)
        patch.setattr(prox, "_BAND_BYTES", 1)
        patch.setattr(prox, "_ROWS_PER_STEP", 3)
        patch.setattr(torch, "get_num_threads", lambda: threads)
        fused = function()
        patch.setattr(launch, "enabled", False)
        return fused, function()


def agree(function, threads, dtype):
    tolerance = 300 * torch.finfo(dtype).eps
    for fused, formula in zip(*both(function, threads), strict=True):
        assert_close(fused, formula, rtol=0, atol=tolerance * max(1, formula.abs().max().item()))


def example(model, size, neumann, weighted, dtype):
    planes, axes, isotropic, coupled = MODELS[model]
    shape = size if axes == 3 else size[::2]
    grid = Grid((1.0, 0.5, 2.0)[:axes], isotropic, neumann, coupled)
    u = torch.randn(2, planes, *shape, dtype=dtype)
    weight = torch.randn(2, 1, *shape, dtype=dtype).relu() if weighted else None
    number = 0.1 + torch.rand(2, *[1] * (axes + 1), dtype=dtype)
    return grid, u, torch.randn(axes, *u.shape, dtype=dtype), weight, number


@every_precision
@every_model
@variants
def test_prox_and_norms(model, dtype, size, neumann, weighted, threads):
    grid, u, field, weight, tau = example(model, size, neumann, weighted, dtype)
    lam, bounds = grid.project(field, weight), (-0.5, None) if weighted else None
    agree(lambda: prox.prox(grid, u, lam, tau, 4, weight, bounds), threads, dtype)
    agree(lambda: norms.survey(grid, u, field, u.flip(0), tau, weight, weight), threads, dtype)
    agree(lambda: [norms.typical_slope(grid, u + 1, tau)], threads, dtype)
    agree(lambda: relaxation.relax(u, field[0].clone(), field[1], 1.7), threads, dtype)


@every_precision
@every_model
@variants
def test_sums_and_shrinkage_with_their_gradients(model, dtype, size, neumann, weighted, threads):
    grid, u, x, weight, a = example(model, size, neumann, weighted, dtype)
    inputs = [t.requires_grad_() for t in (u, x, weight, a) if t is not None]

    def run():
        v = sums.field_sum(grid, (a, u), (None, x), (a.flip(0), x.flip(0)))
        w = shrinkage.shrink(grid, v, a, weight)
        image = sums.image_sum(grid, [(None, w), (-a, x)], (a, u), (None, u.flip(0)))
        return w, image, *torch.autograd.grad(image, inputs, u.detach().flip(-1))

    agree(run, threads, dtype)


@every_precision
@settings(max_examples=25)
@given(
    shape=st.sampled_from([(1, 2), (4, 8), (6, 15), (7, 10), (32, 48), (62, 17), (5, 6, 7)]),
    batch=st.sampled_from([(), (2,), (3, 5)]),
    threads=st.integers(1, 3),
)
def test_transforms(dtype, shape, batch, threads):
    x, damping = (
        torch.randn(*batch, *shape, dtype=dtype),
        torch.rand(*batch, *[1] * len(shape), dtype=dtype),
    )
    kinds = [ops.PartialDCT(shape, 0.5), ops.Blur(torch.rand([1] * (len(shape) - 1) + [2]), shape)]
    if len(shape) == 2 and shape[0] > 1:
        kinds.append(ops.Radon(shape, torch.arange(12).double() * math.pi / 4.1, shape[0], 1.3))
    for A in kinds:

        def run(A=A):
            f = A(x)
            step = A.data_step(f)
            return f, A.adjoint(f), A.gram(x), step(x.flip(-1), damping) if step else x

        agree(run, threads, dtype)
    z = torch.complex(x, x.flip(-1)).reshape(-1, *shape)
    planes = rearranging.split_complex(z.conj(), len(shape))
    agree(lambda: [rearranging.split_complex(z.conj(), len(shape))], threads, dtype)
    agree(lambda: [rearranging.join_complex(planes, len(shape))], threads, dtype)


@every_precision
@every_model
@given(size=sizes, threads=st.integers(1, 3), shifts=st.integers(1, 2), flat=st.booleans())
def test_laplacian_solve(model, dtype, size, threads, shifts, flat):
    grid, u, _, _, shift = example(model, size, False, False, dtype)
    tv = Regularizer(torchtv.TV(axis_weights=(0 if flat else 3, *grid.factors[1:])), u)
    agree(lambda: [tv.solve(u, shift[:shifts])], threads, dtype)
    found = tv.solve(u, shift).double()
    error = tv.grid.Dt(tv.grid.D(found)) + shift * found - u
    scale = (tv.grid.squared_norm + 1) * found.abs().max()
    assert error.abs().max() <= 20 * torch.finfo(dtype).eps * scale


@pytest.mark.parametrize("shift", [1e-9, 1e-4, 1.0, 1e9])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_laplacian_solve_keeps_float32_accurate_on_a_bright_background(shift, scale):
    right = scale * (1000 + torch.rand(1, 1, 700, 20))
    shift = torch.full((1, 1, 1, 1), shift)
    exact = Regularizer(torchtv.TV(), right.double())
    expected = laplacian.formula(exact.laplacian(), right.double(), shift.double())
    found = Regularizer(torchtv.TV(), right).solve(right, shift)
    assert_close(found.double(), expected, rtol=1e-6, atol=0)


def test_two_python_threads_solve_at_once(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    A = ops.PartialDCT((64, 64))
    data = A(torch.rand(4, 64, 64))
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda f: torchtv.reconstruct(f, A), data))
    assert_close(together, [torchtv.reconstruct(f, A) for f in data], rtol=0, atol=0)


SET_UP = """
import sys, torch, torchtv
torch.set_num_threads(2)
A = torchtv.operators.PartialDCT((128, 128))
f = A(torchtv.phantom(128))
u = torchtv.reconstruct(f, A, mu=50)
"""


def run_python(code, **environment):
    command = [sys.executable, "-c", SET_UP + code]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=200, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_worker_after_the_parent_and_a_later_process_without_numba():
    run_python("""
solve = lambda _: torchtv.reconstruct(f, A, mu=50)
loader = torch.utils.data.DataLoader([0, 1], num_workers=2, collate_fn=solve, multiprocessing_context="fork")
assert all(torch.allclose(image, u, atol=1e-3) for image in loader)
""")  # noqa: E501
    run_python('assert "llvmlite" in sys.modules and "numba" not in sys.modules')


def test_a_cache_that_cannot_be_written_or_is_damaged(tmp_path, monkeypatch):
    x = torch.randn(40)
    (tmp_path / "file").touch()
    for folder in ("file/below", "cache", "cache"):
        monkeypatch.setenv("TORCHTV_CACHE_DIR", str(tmp_path / folder))
        monkeypatch.setattr(relaxation._relax, "entries", {})
        assert_close(relaxation.relax(x, x.clone(), 2 * x, 1.0), (2 * x, x))
        for path in tmp_path.glob("cache/*"):
            path.write_bytes(path.read_bytes()[:-50])
    assert len(list(tmp_path.glob("cache/*"))) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_ctrl_c_stops_a_solve():
    code = SET_UP + "print(flush=True); torchtv.reconstruct(f, A, tol=0, max_iter=10**9)"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    default = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen([sys.executable, "-c", code], preexec_fn=default, **pipes) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()

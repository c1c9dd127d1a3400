"""Every CPU kernel against its PyTorch formula, and in the places where programs run them."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings, strategies as st
from kernel_cases import MODELS, assert_agree, entries, other_priors, stencils, transforms
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops
from torchtv.kernels import diagonal, dispatch, splitting
from torchtv.kernels.cpu import cosine, laplacian, pointwise as loops, prox
from torchtv.kernels.cpu.runtime import launch
from torchtv.kernels.cpu.runtime.launch import new_field
from torchtv.kernels.grid import Grid

pytestmark = pytest.mark.filterwarnings("error:torchtv's")
every_precision = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
every_model = pytest.mark.parametrize("model", MODELS)
sizes = st.tuples(st.sampled_from([1, 5, 70]), st.integers(1, 4), st.sampled_from([1, 7, 16, 33]))
variants = given(
    size=sizes, neumann=st.booleans(), weighted=st.booleans(), threads=st.integers(1, 3)
)


def agree(calls, threads, dtype):
    """The kernels on so many threads, against the formulas."""
    for call in calls:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(launch, "_GRAIN", 1)
            patch.setattr(cosine, "_LARGE", 1)
            patch.setattr(prox, "_BAND_BYTES", 1)
            patch.setattr(prox, "_ROWS_PER_STEP", 3)
            patch.setattr(laplacian, "_OWN_FFT", 10**9 * (threads != 2))
            patch.setattr(torch, "get_num_threads", lambda: threads)
            fused = call()
            patch.setattr(dispatch, "enabled", False)
            assert_agree(fused, call(), dtype)


@every_precision
@every_model
@variants
def test_stencils_with_their_gradients(model, dtype, size, neumann, weighted, threads):
    agree(stencils(model, size, neumann, weighted, dtype=dtype), threads, dtype)


@every_precision
@settings(max_examples=5)
@variants
def test_the_other_priors(dtype, size, neumann, weighted, threads):
    calls = other_priors(size, neumann, weighted, dtype=dtype) + entries(size[2], dtype=dtype)
    agree(calls, threads, dtype)


@every_precision
@settings(max_examples=25)
@given(
    shape=st.sampled_from([(1, 2), (4, 8), (6, 15), (7, 10), (32, 48), (62, 17), (5, 6, 7)]),
    batch=st.sampled_from([(), (2,), (3, 5)]),
    threads=st.integers(1, 3),
)
def test_transforms(dtype, shape, batch, threads):
    agree(transforms(shape, batch, dtype=dtype), threads, dtype)


@every_precision
@given(
    shape=st.sampled_from([(9,), (1, 2), (5, 16), (70, 30), (3, 33), (4, 3, 6)]),
    threads=st.integers(1, 3),
    shifts=st.integers(1, 2),
    flat=st.booleans(),
)
def test_laplacian_solve(dtype, shape, threads, shifts, flat):
    grid = Grid((0.0 if flat else 3.0, 0.5, 2.0)[: len(shape)], True, False, True)
    u, shift = (
        torch.randn(2, 3, *shape, dtype=dtype),
        0.1 + torch.rand(2, 1, *[1] * len(shape), dtype=dtype),
    )
    agree([lambda: [splitting.solve(grid, u, shift[:shifts])]], threads, dtype)
    found = splitting.solve(grid, u, shift).double()
    error = grid.Dt(grid.D(found)) + shift * found - u
    scale = (grid.squared_norm + 1) * found.abs().max()
    assert error.abs().max() <= 20 * torch.finfo(dtype).eps * scale


@every_precision
@given(
    shape=st.sampled_from([(4, 4), (8, 64), (64, 4), (32, 32), (128, 16), (6, 8), (2, 4)]),
    threads=st.integers(1, 3),
    shifts=st.integers(1, 2),
)
def test_diagonal_solve(dtype, shape, threads, shifts):
    u, shift = torch.randn(2, 3, *shape, dtype=dtype), 1 + torch.rand(shifts, 1, 1, 1, dtype=dtype)
    eigenvalues = torch.fft.rfft2(torch.randn(shape, dtype=dtype), norm="ortho").abs().square()
    agree([lambda: [diagonal.solve(u, eigenvalues, shift)]], threads, dtype)


@pytest.mark.parametrize("shift", [1e-9, 1e-4, 1.0, 1e9])
def test_diagonal_solve_keeps_float32_accurate_on_a_bright_background(shift):
    right, shift = 1000 + torch.rand(1, 1, 256, 32), torch.full((1, 1, 1, 1), shift)
    eigenvalues = Grid((1.0, 1.0), True, False, True).eigenvalues(right)
    expected = splitting.solve_diagonal(eigenvalues.double(), right.double(), shift.double())
    assert_close(diagonal.solve(right, eigenvalues, shift).double(), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("shift", [1e-9, 1e-4, 1.0, 1e9])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_laplacian_solve_keeps_float32_accurate_on_a_bright_background(shift, scale):
    right = scale * (1000 + torch.rand(1, 1, 700, 20))
    shift = torch.full((1, 1, 1, 1), shift)
    grid = Grid((1.0, 1.0), True, False, True)
    expected = splitting.solve_diagonal(
        grid.eigenvalues(right.double()), right.double(), shift.double()
    )
    found = splitting.solve(grid, right, shift)
    assert_close(found.double(), expected, rtol=1e-6, atol=0)


def test_a_field_is_used_again_only_when_no_view_or_graph_holds_it():
    like, shape = torch.zeros(1), (4, 300, 300)
    field = new_field(like, *shape).fill_(1)
    address, row = field.data_ptr(), field[2, 5]
    weight = torch.ones((), requires_grad=True)
    product = (field * weight).sum()
    del field
    assert new_field(like, *shape).fill_(2).data_ptr() != address and (row == 1).all()
    del row
    assert new_field(like, *shape).fill_(3).data_ptr() != address
    product.backward()
    assert weight.grad == 4 * 300 * 300
    assert new_field(like, *shape).data_ptr() == address


def test_large_spare_fields_go_with_the_last_field(monkeypatch):
    monkeypatch.setattr(launch, "_KEPT_BYTES", 2**20)
    monkeypatch.setattr(launch, "_lent", set())
    like, shape = torch.zeros(1), (4, 300, 300)
    held, address = new_field(like, *shape), new_field(like, *shape).data_ptr()
    assert new_field(like, *shape).data_ptr() == address
    del held
    assert not launch.SPARE_FIELDS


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
        monkeypatch.setattr(loops._relax, "entries", {})
        assert_close(loops.relax(x, x.clone(), 2 * x, 1.0), (2 * x, x))
        for path in tmp_path.glob("cache/*"):
            path.write_bytes(path.read_bytes()[:-50])
    assert len(list(tmp_path.glob("cache/*"))) == 1


@pytest.mark.filterwarnings("default:torchtv's")
@pytest.mark.parametrize("fault", ["wrong", "unbuildable", "unbuildable later"])
def test_a_broken_kernel_gives_one_warning_and_the_right_image(fault, monkeypatch, recwarn):
    A = ops.PartialDCT((12, 12), 0.5)
    f, working = A(torchtv.phantom(12)), prox.prox
    expected = torchtv.reconstruct(f, A, mu=50)

    def broken(*arguments):
        if fault != "wrong":
            raise dispatch.BuildError(f"{fault}, on purpose")
        return [x.roll(1, -1) for x in working(*arguments)]

    checked = {} if fault != "unbuildable later" else dict(dispatch.FAMILIES["prox"]._checked)
    monkeypatch.setattr(dispatch.FAMILIES["prox"], "_checked", checked)
    monkeypatch.setattr(dispatch, "_warned", set())
    monkeypatch.setattr(prox, "prox", broken)
    for _ in range(2):
        assert_close(torchtv.reconstruct(f, A, mu=50), expected, rtol=0, atol=1e-4)
    assert [w.message.args[0][:30] for w in recwarn] == ["torchtv's cpu kernels for prox"]


def test_without_numba_the_formulas_run(tmp_path):
    code = "import sys; sys.modules['numba'] = None" + SET_UP
    environment = os.environ | {"TORCHTV_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0 and done.stderr.count("cannot be built") == 1


def test_check_reports_each_family(cli, monkeypatch):
    monkeypatch.setattr("torchtv.kernels.report._SECONDS", 1e-9)
    assert cli("check", "--size", 20).count("agrees") >= 10
    monkeypatch.setattr(prox, "prox", lambda grid, v, lam, *_: (v, lam))
    assert "disagrees" in cli("check", "--size", 20, code=1)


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

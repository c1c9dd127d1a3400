"""A frozen network is the eager one, and needs no torchtv once it is exported."""

import subprocess
import sys

import onnxruntime
import pytest
import torch
from reference import photograph, scene
from torch.testing import assert_close
from zoo import BUILDERS, build

import torchtv
from torchtv import operators as ops

WITHOUT_TORCHTV = """
import sys, torch
sys.modules["torchtv"] = None
f, u = torch.load("pair.pt")
torch.testing.assert_close(torch.export.load("camera.pt2").module()(f), u)
"""
slow = pytest.mark.slow


@pytest.fixture
def gated(monkeypatch):
    """The shipped design, with few enough steps to trace quickly."""
    monkeypatch.setattr("torchtv.networks.start._ITERATIONS", 1)
    return torchtv.Unrolled.with_filters("iadm", 1, gated=True).eval().requires_grad_(False)


@pytest.mark.parametrize("name", [pytest.param(x, marks=slow) for x in BUILDERS])
def test_it_agrees_for_every_operator(name):
    A, solver = build(name).float(), torchtv.Unrolled(torchtv.ADMM(30, beta=8), 1)
    f = A(scene(2, *A._sample_shape).float())
    assert_close(torchtv.freeze(solver, A)(f), solver(f, A), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["patterns", pytest.param("valid blur", marks=slow)])
def test_it_agrees_for_any_batch_and_probes_nothing(gated, name):
    A = build(name).float()
    camera = torchtv.freeze(gated, A, noise=0.01)
    for lead in ((), (1,), (2, 3)):
        f = A(scene(*lead, *A.shape).float())
        assert_close(camera(f), gated(f, A, noise=0.01), rtol=0, atol=1e-4)
    assert "eigh" not in camera.steps.code and not [*camera.parameters()]
    with pytest.raises(ValueError, match="as it was frozen"):
        camera(f[..., 1:])


def test_images_that_an_eager_call_solves_in_chunks_freeze_for_any_batch():
    A, solver = ops.Identity((256, 256)), torchtv.IADM(30, beta=8, tol=0, max_iter=1)
    f = scene(3, *A.shape).float()
    assert_close(torchtv.freeze(solver, A)(f), solver(f, A))


@slow
def test_the_shipped_network_gives_way_to_tv_when_frozen_too():
    A, net = ops.PartialDCT((32, 32), 0.5), torchtv.Unrolled.pretrained().requires_grad_(False)
    stars = (torch.rand(32, 32) < 0.01).float()
    f = A(torch.stack([torchtv.phantom(32), photograph(32).float(), stars]))
    assert_close(torchtv.freeze(net, A, noise=0.002)(f), net(f, A, noise=0.002), rtol=0, atol=1e-4)


def test_it_has_a_gradient_compiles_whole_and_runs_without_torchtv(tmp_path):
    A, solver = build("dct").float(), torchtv.IADM(500, beta=64, tol=0, max_iter=2)
    f, camera = A(scene(3, *A.shape).float()), torchtv.freeze(solver, A)
    u = solver(f, A)
    assert_close(torch.compile(camera, fullgraph=True, backend="eager")(f), u)
    slopes = [
        torch.autograd.grad(m(g := f.clone().requires_grad_()).square().sum(), g)
        for m in (camera, lambda g: solver(g, A))
    ]
    assert_close(*slopes, rtol=0, atol=1e-4)
    torch.export.save(torch.export.export(camera, (f,)), tmp_path / "camera.pt2")
    torch.save((f, u), tmp_path / "pair.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_TORCHTV], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    "name", ["dct", *(pytest.param(x, marks=slow) for x in ("block", "binary hadamard"))]
)
def test_it_runs_in_onnx_runtime(gated, name):
    A = build(name, (8, 10)).float()
    f = A(scene(2, *A.shape).float())
    program = torch.onnx.export(torchtv.freeze(gated, A, noise=0.01), (f,), verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    (u,) = session.run(None, {session.get_inputs()[0].name: f.numpy()})
    assert_close(torch.from_numpy(u), gated(f, A, noise=0.01), rtol=0, atol=1e-4)


@slow
def test_a_dct_too_large_for_a_matrix_runs_in_onnx_runtime():
    A, solver = ops.PartialDCT((32, 40)), torchtv.IADM(500, beta=64, tol=0, max_iter=2)
    f = A(scene(2, *A.shape).float())
    program = torch.onnx.export(torchtv.freeze(solver, A), (f,), verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    (u,) = session.run(None, {session.get_inputs()[0].name: f.numpy()})
    assert_close(torch.from_numpy(u), solver(f, A), rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["patterns", "valid blur", "sparse"])
def test_a_mapped_network_probes_its_operator_as_an_eager_one_does(name):
    A, net = build(name, (12, 14)).float(), torchtv.TVNet.pretrained().requires_grad_(False)
    f = A(scene(2, *A.shape).float())
    mapped = torch.vmap(lambda f: net(f, A, noise=0.01))(f)
    assert_close(mapped, net(f, A, noise=0.01), rtol=0, atol=1e-4)


def test_an_export_that_cannot_probe_refuses(gated):
    class Camera(torch.nn.Module):
        def forward(self, f):
            return gated(f, A, noise=0.01)

    A = build("valid blur").float()
    with pytest.raises(RuntimeError, match="freeze first"):
        torch.export.export(Camera(), (A(scene(2, *A.shape).float()),))

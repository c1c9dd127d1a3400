"""The GPU's path: under Triton's interpreter, through its compiler, and on CUDA if there is one."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchtv

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def check(*arguments, **environment):
    """Triton reads its environment once, so each check has its own process."""
    command = [sys.executable, Path(__file__).parents[1] / "triton_checks.py", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


DOUBLE = pytest.param("formulas float64", marks=pytest.mark.slow)


@pytest.mark.parametrize("name", ["formulas", DOUBLE, "solves", "fallback", "waits"])
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_gpu)])
def test_the_kernels(name, device):
    emulation = {"TORCHTV_KERNELS": "triton", "TRITON_INTERPRET": "1"} if device == "cpu" else {}
    first, *options = name.split()
    check(first, device, *options, **emulation)


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_kernel_compiles_without_spills(target):
    assert "registers" in check(
        "compiles", "cpu", target, TORCHTV_KERNELS="triton", TRITON_INTERPRET="0"
    )


@needs_gpu
def test_a_training_step_is_captured_in_a_cuda_graph():
    x, A = torch.rand(2, 32, 32).cuda(), torchtv.operators.PartialDCT((32, 32)).cuda()
    net, f = torchtv.Unrolled(torchtv.IADM(), 3).cuda(), A(x)

    def step():
        return torch.autograd.grad((net(f, A) - x).square().sum(), net.log_gain["mu"])[0]

    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        step()
    with torch.cuda.graph(graph, stream=stream):
        gradient = step()
    f.mul_(2)
    graph.replay()
    torch.testing.assert_close(gradient, step())


@needs_gpu
def test_a_frozen_network_is_captured_in_a_cuda_graph():
    A, net = torchtv.operators.PartialDCT((32, 32)).cuda(), torchtv.Unrolled.pretrained().cuda()
    camera, f = torchtv.freeze(net, A, noise=0.01), A(torch.rand(2, 32, 32).cuda())
    camera(f)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        u = camera(f)
    f.mul_(2)
    graph.replay()
    torch.testing.assert_close(u, net(f, A, noise=0.01), rtol=0, atol=1e-4)

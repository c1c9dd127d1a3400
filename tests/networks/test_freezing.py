"""A frozen network is the eager one, and needs no torchtv once it is exported."""

import subprocess
import sys

import pytest
import torch
from reference import scene
from torch.testing import assert_close
from zoo import build

import torchtv

WITHOUT_TORCHTV = """
import sys, torch
sys.modules["torchtv"] = None
f, u = torch.load("pair.pt")
torch.testing.assert_close(torch.export.load("camera.pt2").module()(f), u)
"""


@pytest.mark.parametrize("name", ["dense", pytest.param("fourier", marks=pytest.mark.slow)])
def test_it_agrees_for_any_batch_and_factorises_nothing(name):
    A, net = build(name).float(), torchtv.Unrolled(torchtv.IADM(), 2)
    camera = torchtv.freeze(net, A, noise=0.01)
    for lead in ((), (1,), (2, 3)):
        f = A(scene(*lead, *A.shape).float())
        assert_close(camera(f), net(f, A, noise=0.01), rtol=0, atol=1e-4)
    assert "eigh" not in camera.steps.code and not [*camera.parameters()]
    with pytest.raises(ValueError, match="as it was frozen"):
        camera(f[..., 1:])


def test_it_runs_where_torchtv_cannot_be_imported(tmp_path):
    A, solver = build("dct").float(), torchtv.IADM(500, beta=64, tol=0, max_iter=2)
    f = A(scene(3, *A.shape).float())
    torch.export.save(torch.export.export(torchtv.freeze(solver, A), (f,)), tmp_path / "camera.pt2")
    torch.save((f, solver(f, A)), tmp_path / "pair.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_TORCHTV], cwd=tmp_path, check=True)

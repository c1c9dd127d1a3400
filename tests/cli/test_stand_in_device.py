"""What CUDA refuses and a CPU lets pass."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import coils, photograph
from torch.utils._python_dispatch import TorchDispatchMode

import torchtv
from torchtv import operators as ops
from torchtv.cli.methods import choose_method
from torchtv.common.tensors import median
from torchtv.operators.mri import espirit

aten = torch.ops.aten


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        self.seen.append((op, args, result))
        return result


def test_coil_maps_limit_the_batch_of_eigh(monkeypatch):
    kspace = ops.Fourier(torch.ones(32, 32), True, coils=coils((32, 32), 2))(
        photograph(32).double()
    )
    whole = ops.coil_maps(kspace)
    monkeypatch.setattr(espirit, "_MOST_MATRICES", 100)
    with Calls() as calls:
        torch.testing.assert_close(ops.coil_maps(kspace), whole, atol=1e-4, rtol=0)
    assert max(x[0].shape[:-2].numel() for op, x, _ in calls.seen if "eigh" in str(op)) <= 100


def test_the_noise_estimate_needs_no_median_with_indices():
    x = torch.randn(5, 8).masked_fill(torch.rand(5, 8) < 0.3, torch.nan)
    torch.testing.assert_close(median(x), x.nanmedian(-1).values, equal_nan=True)
    with Calls() as calls:
        torchtv.denoise(photograph(64) + 0.05 * torch.randn(64, 64), tol=0, max_iter=2)
    assert not {aten.median.dim, aten.nanmedian.dim} & {op for op, *_ in calls.seen}


@pytest.mark.parametrize("mu", [np.float32(30), torch.tensor(30.0)])
def test_a_number_on_the_host_is_not_uploaded(mu):
    with Calls() as calls:
        f = torch.empty(8, 8, device="meta")
        torchtv.reconstruct(f, ops.Identity((8, 8)), mu=mu, tol=0, max_iter=1)
    copies = [(x[0], y) for op, x, y in calls.seen if op is aten._to_copy.default]
    assert not [x for x, y in copies if x.is_cpu and not y.is_cpu]


def test_the_commands_move_a_prior_to_the_data():
    method = choose_method(None, "tv+prior", {"mu": 30.0, "tol": 0, "max_iter": 1})
    with pytest.raises(RuntimeError, match=r"item\(\)"):  # it gets as far as printing mu
        method.solve(torch.empty(16, 16, device="meta"), ops.Identity((16, 16)))


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this PyTorch cannot add a device from Python",
)
@pytest.mark.parametrize("what", ["operators", "guides"])
def test_on_a_device_that_refuses_to_mix_with_the_cpu(what):
    command = [sys.executable, Path(__file__).parents[1] / "stand_in.py", what]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

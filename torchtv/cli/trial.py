"""Whole jobs on a device and on the CPU, for `torchtv check`."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtv import operators
from torchtv.common.tensors import white_noise
from torchtv.io.kspace.slices import KSpaceSlices
from torchtv.kernels.dispatch import disagreement, reason
from torchtv.kernels.report import Finding, shortest_time
from torchtv.networks.unrolled import Unrolled
from torchtv.phantoms import phantom
from torchtv.solvers.iadm import IADM
from torchtv.solvers.reconstruction import reconstruct
from torchtv.training.fitting import fit

_ALLOWED = 0.03  # of the largest pixel: rounding may move a stop by a review

Job = Callable[[Tensor], Tensor]


def _measured(x: Tensor, A: operators.Operator) -> tuple[Tensor, operators.Operator]:
    f = A.to(x.device)(x)
    return f + 0.01 * f.std() * white_noise(f.shape, f), A


def _solve(x: Tensor) -> Tensor:
    return reconstruct(*_measured(x, operators.PartialDCT(x.shape, 0.4)), noise=0.003)


def _solve_ct(x: Tensor) -> Tensor:
    return reconstruct(*_measured(x, operators.Radon(x.shape, torch.arange(30) * torch.pi / 30)))


@torch.no_grad()
def _run_network(x: Tensor) -> Tensor:
    net = Unrolled.pretrained().to(x.device)
    return net(*_measured(x, operators.PartialDCT(x.shape, 0.4)))


def _train(x: Tensor) -> Tensor:
    (f, A), net = _measured(x, operators.PartialDCT(x.shape, 0.4)), Unrolled(IADM(), 4)
    fit(net.to(x.device), [(f[None], A, x[None])], steps=3, progress=False)
    return net(f, A).detach()


def _read_scan(x: Tensor) -> Tensor:
    axis = torch.linspace(-1, 1, len(x))
    coils = 1 / (axis[:, None] + 1j * axis - 2 * 1j ** torch.arange(4)[:, None, None])
    mask = operators.cartesian_mask(x.shape, 0.6, center=0.4, centered=True)
    kspace = _measured(x.cpu(), operators.Fourier(mask, True, coils=coils))[0] * mask
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "scan.npy"), kspace.numpy())
        f, A, _ = KSpaceSlices(path, device=x.device)[0]
    return reconstruct(f, A).abs()


_JOBS: dict[str, Job] = {
    "solve random projections": _solve,
    "solve CT, finding the noise": _solve_ct,
    "run iadm-general": _run_network,
    "train four layers": _train,
    "read and solve an MRI scan": _read_scan,
}


def trials(device: torch.device, side: int) -> Iterator[Finding]:
    images = [phantom(side).to(where) for where in (device, "cpu")]
    for name, job in _JOBS.items():
        try:
            found, expected = (job(x).cpu() for x in images)
        except Exception as failure:  # a report should show every failure, whatever its type
            yield Finding(name, f"fails: {reason(failure)}")
            continue
        error = disagreement([found], [expected])
        times = [shortest_time(functools.partial(job, x), x.device) for x in images]
        yield Finding(name, None if error <= _ALLOWED else "disagrees", error, *times)

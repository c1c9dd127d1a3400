"""This tree beside an earlier commit, in turns within one process. Run it in a clone."""

import functools
import importlib
import itertools
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

import torch

import torchtv
from benchmarks.common import (
    Job,
    Options,
    best_times,
    photograph,
    photographs,
    print_table,
    radon_matrix,
    with_noise,
)
from benchmarks.speed.jobs import WHOLE_JOBS, radial_scan
from torchtv.kernels.cpu.runtime.launch import SPARE_FIELDS


def checked_out(commit: str, folder: Path) -> ModuleType:
    """That commit's package, under another name."""
    archive = subprocess.check_output(["git", "archive", f"{commit}:torchtv"])
    (package := folder / "earlier").mkdir()
    subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
    for path in package.rglob("*.py*"):
        path.write_text(path.read_text("utf-8").replace("torchtv", "earlier"), "utf-8")
    sys.path.append(str(folder))
    return importlib.import_module("earlier")


def reconstruction(size: int) -> Callable[[ModuleType], Job]:
    def make(tv: ModuleType) -> Job:
        A = tv.operators.PartialDCT((size, size))
        f = with_noise(A(photograph(size)), 0.001)
        return lambda: tv.reconstruct(f, A, mu=500)

    return make


def fifty(name: str, size: int) -> Callable[[ModuleType], Job]:
    def make(tv: ModuleType) -> Job:
        A, solver = (
            tv.operators.PartialDCT((size, size)),
            getattr(tv, name)(500, beta=64, tol=0, max_iter=50),
        )
        f = A(photograph(size))
        return lambda: solver(f, A)

    return make


def training_step(tv: ModuleType) -> Job:
    x, A, net = (
        photographs(4, 128),
        tv.operators.PartialDCT((128, 128)),
        tv.Unrolled(tv.IADM(500, beta=64), 10),
    )
    f, optimizer = A(x), torch.optim.Adam(net.parameters(), 1e-3)

    def step() -> None:
        optimizer.zero_grad()
        (net(f, A) - x).square().mean().backward()
        optimizer.step()

    return step


def implicit_layer(tv: ModuleType) -> Job:
    source = torch.Generator().manual_seed(0)
    x, gradient = (torch.randn(8, 8, 32, 32, generator=source) for _ in range(2))
    layer, A = tv.Implicit(tv.ADMM(mu=2.0)), tv.operators.Identity((32, 32))
    return lambda: layer(x.clone().requires_grad_(), A).backward(gradient)


def implicit_reconstruction(tv: ModuleType) -> Job:
    x, A, layer = photograph(128), tv.operators.PartialDCT((128, 128)), tv.Implicit(tv.ADMM())
    f, mu = with_noise(A(x), 0.01), torch.tensor(300.0, requires_grad=True)
    return lambda: (layer(f, A, mu=mu) - x).square().mean().backward()


def denoising(tv: ModuleType) -> Job:
    y = with_noise(photograph(128), 0.1)
    return lambda: tv.denoise(y, mu=12.0)


def sparse_tomography(tv: ModuleType) -> Job:
    A = tv.operators.Sparse(radon_matrix(128, 36), (128, 128))
    f = with_noise(A(photograph(128)), 0.1)
    return lambda: tv.reconstruct(f, A, noise=0.1)


def radial_layers(tv: ModuleType) -> Job:
    (f, A, x), net = radial_scan(tv), tv.Unrolled(tv.IADM(500, beta=64), 5)
    return lambda: (net(f, A) - x).abs().square().mean().backward()


def shipped(size: int, frozen: bool = False) -> Callable[[ModuleType], Job]:
    """A release that cannot freeze runs the eager network."""

    def make(tv: ModuleType) -> Job:
        A, net = tv.operators.PartialDCT((size, size)), tv.Unrolled.pretrained("iadm-general")
        f = with_noise(A(photograph(size)), 0.01)
        if frozen and hasattr(tv, "freeze"):
            return functools.partial(tv.freeze(net, A, noise=0.01), f)
        return torch.no_grad()(lambda: net(f, A, noise=0.01))

    return make


def fine_tuning(tv: ModuleType) -> Job:
    x, A = photographs(4, 128), tv.operators.PartialDCT((128, 128))
    net, f = tv.Unrolled.pretrained("iadm-general").train().requires_grad_(), with_noise(A(x), 0.01)
    optimizer = torch.optim.Adam(net.parameters(), 1e-4)

    def step() -> None:
        optimizer.zero_grad()
        (net(f, A, noise=0.01) - x).square().mean().backward()
        optimizer.step()

    return step


#: These also get their memory measured.
NETWORK_JOBS = {
    '`"iadm-general"`, 256²': shipped(256),
    '`"iadm-general"`, 1024²': shipped(1024),
    'A step of fine-tuning `"iadm-general"`, four 128² images': fine_tuning,
}
JOBS = {
    **NETWORK_JOBS,
    '`"iadm-general"` frozen, 32²': shipped(32, frozen=True),
    "`reconstruct`, 64²": reconstruction(64),
    "`reconstruct`, 256²": reconstruction(256),
    "`denoise`, 128²": denoising,
    "50 iterations of IADM, 32²": fifty("IADM", 32),
    "50 iterations of IADM, 256²": fifty("IADM", 256),
    "50 iterations of FTVCS, 256²": fifty("FTVCS", 256),
    "50 iterations of ADMM, 256²": fifty("ADMM", 256),
    "`Implicit` at 128², forward and backward": implicit_reconstruction,
    "A training step of ten IADM layers, four 128² images": training_step,
    "`Implicit` on (8, 8, 32, 32) features, forward and backward": implicit_layer,
    "CT from 36 views through `Sparse`, 128²": sparse_tomography,
    "Five IADM layers on radial MRI, forward and backward": radial_layers,
}


def peak_megabytes(job: Job) -> float:
    """The most that its tensors take at once, by PyTorch's own record of its allocations."""
    SPARE_FIELDS.clear()  # the record would miss memory that is used again
    with torch.profiler.profile(profile_memory=True) as profile:
        job()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda x: x.start_ns())
    return max(itertools.accumulate(x.nbytes() for x in events if x.name() == "[memory]")) / 1e6


def rows(earlier: ModuleType, chosen: str) -> Iterator[tuple[str, ...]]:
    for name, make in (JOBS | WHOLE_JOBS).items():
        if not re.search(chosen, name):
            continue
        jobs, gain = {"then": make(earlier), "now": make(torchtv)}, ""
        if name in WHOLE_JOBS:
            old, new = (-10 * (job() - x).square().mean().log10() for job, x in jobs.values())
            jobs, gain = {label: job for label, (job, _) in jobs.items()}, f"{new - old:+.2f}"
        else:
            for job in jobs.values():
                job()
        if name in NETWORK_JOBS:
            gain = "{:.0f} MB to {:.0f} MB".format(*map(peak_megabytes, jobs.values()))
        then, now = best_times(jobs).values()
        yield name, f"{1e3 * then:.1f} ms", f"{1e3 * now:.1f} ms", f"{then / now:.1f}×", gain


def main(options: Options) -> None:
    with tempfile.TemporaryDirectory() as folder:
        header = ["Job", options.commit, "This tree", "Ratio", "Gain in dB, or memory"]
        print_table(header, rows(checked_out(options.commit, Path(folder)), options.only))

"""What an iteration costs beside its transforms, and what size and starting up cost."""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

import torch

import torchtv
from benchmarks.common import (
    Options,
    best_times,
    photograph,
    print_table,
    seconds,
    with_noise,
)
from benchmarks.peers.cases import Case, dct, mri, tomography, valid_blur
from torchtv.networks.saving import load_named

ROUNDS = 5


def ratio(one: Callable[[], float], other: Callable[[], float]) -> str:
    """Measured in turns, so that both meet the same disturbances."""
    pairs = [(one(), other()) for _ in range(ROUNDS)]
    return f"{statistics.median(a / b for a, b in pairs):.1f}×"


def iteration(case: Case, count: int = 12) -> Callable[[], float]:
    """The mean time of iterations 3 to 14, per 256 × 256 pixels."""

    def run(iterations: int) -> float:
        fixed = {"mu": case.mu, "tol": 0, "max_iter": iterations}
        return seconds(lambda: torchtv.reconstruct(case.f, case.operator, **fixed), budget=0)

    return lambda: (run(count + 2) - run(2)) / count * 256**2 / case.x.numel()


def in_new_process(statement: str, cache: str) -> float:
    code = (
        f"import torch, time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    )
    environment = os.environ | {"TORCHTV_CACHE_DIR": cache}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def bare(case: Case, forward: Callable, inverse: Callable, copies: int = 1) -> Callable[[], float]:
    """The library's FFTs of as many pixels, per 256 × 256 pixels of the image."""
    x = case.x.repeat(copies, 1, 1)
    return lambda: seconds(lambda: inverse(forward(x)), budget=0.05) * 256**2 / case.x.numel()


@torch.no_grad()
def larger_images(device: str) -> Iterator[tuple[str, str]]:
    """One photograph of 256², and a mosaic of as much detail with ten times the pixels."""
    prior = torchtv.Filters.pretrained().to(device)
    methods = {"The prior": functools.partial(torchtv.reconstruct, regularizer=prior)}
    for name in ("iadm-general", "ftvcs-general", "tvnet"):
        methods[f'`"{name}"`'] = load_named(name).to(device)
    scans, times = [], {}
    for tiles in ((1, 1), (2, 5)):
        x = photograph(256, "astronaut").tile(tiles).to(device)
        A = torchtv.operators.PartialDCT(x.shape, 0.25).to(device)
        scans.append((with_noise(A(x).cpu(), 0.01).to(device), A))
    for name, method in methods.items():
        jobs = [functools.partial(method, *scan, noise=0.01) for scan in scans]
        jobs[0]()  # it may compile
        times[name], large = best_times(dict(zip("ab", jobs))).values()
        yield f"{name} at ten times the pixels", f"{large / times[name]:.1f}×"
    for name in list(methods)[1:3]:
        yield f"{name} over TVNet, 256²", f"{times[name] / times[list(methods)[-1]]:.2f}×"


def rows(device: str) -> Iterator[tuple[str, str]]:
    real, full = (torch.fft.rfft2, torch.fft.irfft2), (torch.fft.fft2, torch.fft.ifft2)
    single, large = dct(256, 500).to(device), dct(1024, 500).to(device)
    one, eight, blur = mri(1, 500).to(device), mri(8, 500).to(device), valid_blur(500).to(device)
    ct = tomography(500).to(device)

    def projections() -> float:
        return 4 * seconds(lambda: ct.operator.gram(ct.x), budget=0.05)

    for name, case, transforms in (
        ("dct256", single, bare(single, *real)),
        ("dct1024", large, bare(large, *real)),
        ("mri1", one, bare(one, *full)),
        ("mri8", eight, bare(eight, *full, copies=8)),
        ("blur256", blur, bare(blur, *real, copies=2)),
        ("ct128", ct, projections),
    ):
        yield f"An iteration over its bare transforms, `{name}`", ratio(iteration(case), transforms)
    batch = dct(256, 500, batch=16).to(device)
    yield (
        "An iteration per image, batch of 16 over alone",
        ratio(iteration(batch), iteration(single)),
    )
    yield from larger_images(device)
    call = "import torchtv; A = torchtv.operators.PartialDCT((64, 64));"
    call += "torchtv.reconstruct(A(torchtv.phantom(64)), A)"
    with tempfile.TemporaryDirectory() as cache:
        yield (
            "`import torchtv` after `import torch`",
            f"{in_new_process('import torchtv', cache):.3f} s",
        )
        yield "The first `reconstruct`, which compiles", f"{in_new_process(call, cache):.1f} s"
        yield "The first in a later process", f"{in_new_process(call, cache):.2f} s"


def main(options: Options) -> None:
    print_table(["Measure", "Result"], rows(options.device))

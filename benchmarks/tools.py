"""The timing of BART and scikit-image, which can be stopped only by a count of iterations."""

import functools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchtv
from benchmarks.cases import denoising, mri
from benchmarks.common import best_times, with_noise

HEADER = ["Peer", "Case", "Its iterations", "Its time over torchtv's"]


def fewest(suffices: Callable[[int], bool], limit: int) -> int | None:
    """The least count that suffices, to within 5%."""
    low, high = 0, 8
    while not suffices(high):
        if high >= limit:
            return None
        low, high = high, min(2 * high, limit)
    while high - low > max(1, high // 20):
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def scikit_image(size: int) -> list[str]:
    """Run until it is as near the minimiser as torchtv is when it stops."""
    case = denoising(size, 10.0)
    options = {"mu": case.mu, "tv": torchtv.TV(boundary="neumann")}
    ours = functools.partial(torchtv.reconstruct, case.f, case.operator, **options)
    best = ours(tol=1e-5)[0]

    def theirs(count: int) -> Tensor:
        return torch.from_numpy(denoise_tv_chambolle(case.f[0].numpy(), 1 / case.mu, 0, count))

    error = (ours()[0] - best).norm()
    count = fewest(lambda count: (theirs(count) - best).norm() <= error, 8192) or 8192
    times = best_times({"ours": ours, "theirs": lambda: theirs(count)})
    return _row("scikit-image", f"denoise{size}", times["ours"], times["theirs"], count)


def bart(mu: float) -> list[str]:
    """`pics -R T` with its best penalty, less the time that it takes to start and read."""
    case = mri(8, mu)
    A = torchtv.operators.Fourier(
        torch.fft.fftshift(case.operator.mask), True, coils=case.operator.coils
    )
    f = with_noise(A(case.x), 0.001)
    ours = functools.partial(torchtv.reconstruct, f, A, mu=mu)
    goal = torchtv.psnr(ours(tol=1e-4), case.x) - 0.1
    with tempfile.TemporaryDirectory() as folder:
        for name, x in (("k", f[0]), ("maps", A.coils)):
            Path(folder, f"{name}.hdr").write_text("# Dimensions\n256 256 1 8\n")
            x.numpy().tofile(Path(folder, f"{name}.cfl"))

        def theirs(rho: float, count: int) -> Tensor:
            command = f"bart pics -d0 -w1 -R T:3:0:{1 / mu} -u{rho} -i{count} k maps x"
            threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
            subprocess.run(
                command.split(),
                cwd=folder,
                env=os.environ | threads,
                check=True,
                capture_output=True,
            )
            return torch.from_numpy(np.fromfile(Path(folder, "x.cfl"), np.complex64)).view(256, 256)

        def suffices(rho: float, count: int) -> bool:
            return bool(torchtv.psnr(theirs(rho, count), case.x[0]) >= goal)

        count, rho = 512, None
        for value in (25 / mu, 12 / mu, 50 / mu):
            if (found := fewest(functools.partial(suffices, value), count)) is not None:
                count, rho = found, value
        assert rho is not None, "BART did not arrive"
        jobs = {"theirs": lambda: theirs(rho, count), "start": lambda: theirs(rho, 1)}
        times = best_times({"ours": ours} | jobs)
    return _row("BART", f"mri8, μ = {mu:g}", times["ours"], times["theirs"] - times["start"], count)


def _row(peer: str, case: str, ours: float, theirs: float, count: int) -> list[str]:
    return [peer, case, str(count), f"{theirs / ours:.1f}×"]


def rows() -> Iterator[list[str]]:
    yield from map(scikit_image, (128, 512))
    if shutil.which("bart"):
        yield bart(500.0)

"""The timing of BART, scikit-image and SigPy's NUFFT, each stopped by a count of iterations."""

import functools
import itertools
import math
import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import sigpy
import sigpy.mri
import torch
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchtv
from benchmarks.common import Job, Options, best_times, print_table, with_noise
from benchmarks.peers.cases import denoising, mri
from benchmarks.speed.jobs import radial_scan

Goal = Callable[[Tensor], bool]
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
    options = {"mu": case.mu, "regularizer": torchtv.TV(boundary="neumann")}
    ours = functools.partial(torchtv.reconstruct, case.f, case.operator, **options)
    best = ours(tol=1e-5)[0]

    def theirs(count: int) -> Tensor:
        return torch.from_numpy(denoise_tv_chambolle(case.f[0].numpy(), 1 / case.mu, 0, count))

    error = (ours()[0] - best).norm()
    count = fewest(lambda count: (theirs(count) - best).norm() <= error, 8192) or 8192
    times = best_times({"ours": ours, "theirs": lambda: theirs(count)})
    return _row("scikit-image", f"denoise{size}", times["ours"], times["theirs"], count)


def bart(
    name: str,
    ours: Job,
    goal: Goal,
    arrays: dict[str, Tensor],
    options: str,
    tunings: list[str],
    count: int = 512,
) -> list[str]:
    """`pics` with its best tuning, less the time that it takes to start and read."""
    with tempfile.TemporaryDirectory() as folder:
        for file, x in arrays.items():
            sizes = " ".join(map(str, x.shape[::-1]))
            Path(folder, f"{file}.hdr").write_text(f"# Dimensions\n{sizes}\n")
            x.to(torch.complex64).numpy().tofile(Path(folder, f"{file}.cfl"))

        def theirs(tuning: str, count: int) -> Tensor:
            command = f"bart pics -d0 -w1 {options} {tuning} -i{count} k maps x"
            threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
            subprocess.run(
                command.split(),
                cwd=folder,
                env=os.environ | threads,
                check=True,
                capture_output=True,
            )
            x = torch.from_numpy(np.fromfile(Path(folder, "x.cfl"), np.complex64))
            return x.view(arrays["maps"].shape[-2:])

        best = None
        for tuning in tunings:
            if not goal(theirs(tuning, count)):
                continue
            count, best = fewest(lambda n, x=tuning: goal(theirs(x, n)), count) or count, tuning
        assert best is not None, "BART did not arrive"
        jobs = {"theirs": lambda: theirs(best, count), "start": lambda: theirs(best, 1)}
        times = best_times({"ours": ours} | jobs)
    return _row(f"BART, {best}", name, times["ours"], times["theirs"] - times["start"], count)


def near_minimiser(ours: Callable[..., Tensor], x: Tensor) -> Goal:
    """Within 0.1 dB of its PSNR, as torchtv must be when it stops by itself."""
    least = torchtv.psnr(ours(tol=1e-4), x) - 0.1
    assert torchtv.psnr(ours(), x) >= least
    return lambda u: bool(torchtv.psnr(u, x) >= least)


def cartesian(mu: float) -> list[str]:
    case = mri(8, mu)
    mask, x = torch.fft.fftshift(case.operator.mask), case.x[0]
    A = torchtv.operators.Fourier(mask, True, coils=case.operator.coils)
    ours = functools.partial(torchtv.reconstruct, f := with_noise(A(x), 0.001), A, mu=mu)
    arrays, tunings = {"k": f[:, None], "maps": A.coils[:, None]}, [25 / mu, 12 / mu, 50 / mu]
    options = f"-R T:3:0:{1 / mu}", [f"-u{rho}" for rho in tunings]
    return bart(f"mri8, μ = {mu:g}", ours, near_minimiser(ours, x), arrays, *options)


def radial(mu: float) -> Iterator[list[str]]:
    """Here torchtv too is stopped as soon as it has the PSNR."""
    f, A, x = radial_scan(torchtv)
    ours = functools.partial(torchtv.reconstruct, f, A, mu=mu)
    name, goal, side = f"radial, μ = {mu:g}", near_minimiser(ours, x + 0j), len(x)
    warnings.simplefilter("ignore", torchtv.ConvergenceWarning)
    count = next(n for n in itertools.count(1) if goal(ours(max_iter=n)))
    ours = functools.partial(ours, max_iter=count)
    count, theirs = sigpy_radial(f, A, mu, goal)
    times = best_times({"ours": ours, "theirs": theirs})
    yield _row("SigPy", name, times["ours"], times["theirs"], count)
    if shutil.which("bart"):
        points = torch.nn.functional.pad(side * A.points.flip(-1), (0, 1)).view(-1, 2 * side, 3)
        arrays = {"k": f.view(len(f), -1, 2 * side, 1), "maps": A.coils[:, None], "t": points}
        # Without weights for the density, it is still 1.4 dB short after 300 iterations.
        arrays["p"] = (4 * points.norm(dim=-1, keepdim=True) / side).clamp_min(1 / side).sqrt()
        grid = itertools.product((0.003, 0.004), (0.05, 0.025), (5, 3))
        tunings = [f"-R T:3:0:{weight} -u{rho} -C{steps}" for weight, rho, steps in grid]
        yield bart(name, ours, goal, arrays, "-t t -p p", tunings, 64)


def sigpy_radial(f: Tensor, A: Any, mu: float, goal: Goal) -> tuple[int, Job]:
    """Its primal-dual method and k-space preconditioner on torchtv's model, with the best steps."""
    maps, points = A.coils.numpy(), A.points.numpy() * A.shape[0]
    S, D = sigpy.mri.linop.Sense(maps, points), sigpy.linop.FiniteDifference(A.shape)
    K, density = sigpy.linop.Vstack([S, D]), sigpy.mri.kspace_precond(maps, coord=points).real
    weighted = S.H * sigpy.linop.Multiply(S.oshape, density) * S
    top = sigpy.app.MaxEig(weighted, np.complex64, show_pbar=False).run()

    def dual_prox(sigma: np.ndarray, y: np.ndarray) -> np.ndarray:
        (q, p), own = np.split(y, [f.numel()]), sigma[: f.numel()]
        p = p.reshape(2, -1) / np.maximum(np.linalg.norm(p.reshape(2, -1), axis=0), 1)
        return np.concatenate([(q - own * f.numpy().ravel()) / (1 + own / mu), p.ravel()])

    def run(tau: float, share: float, count: int, stop: Goal | None = None) -> int:
        parts = density.ravel() * (share / top), np.full(math.prod(D.oshape), (1 - share) / 8)
        sigma = (np.concatenate(parts) / tau).astype(np.float32)
        u, y = np.zeros(A.shape, np.complex64), np.zeros(len(sigma), np.complex64)
        method = sigpy.alg.PrimalDualHybridGradient(
            dual_prox, lambda _, u: u, K, K.H, u, y, tau, sigma
        )
        while method.iter < count and not (stop and stop(torch.from_numpy(u))):
            method.update()
        return method.iter

    count, best = 300, None
    for steps in itertools.product((0.01, 0.02, 0.005), (0.5, 0.25)):
        if (found := run(*steps, count, goal)) < count:
            count, best = found, steps
    assert best is not None, "SigPy did not arrive"
    return count, lambda: run(*best, count)


def _row(peer: str, case: str, ours: float, theirs: float, count: int) -> list[str]:
    return [peer, case, str(count), f"{theirs / ours:.1f}×"]


def rows() -> Iterator[list[str]]:
    yield from map(scikit_image, (128, 512))
    if shutil.which("bart"):
        yield cartesian(500.0)
    yield from radial(300.0)


def main(options: Options) -> None:
    print_table(HEADER, rows())

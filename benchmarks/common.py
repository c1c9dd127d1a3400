"""Timing, test images and tables, for all benchmarks."""

import argparse
import importlib
import math
import platform
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torchtv

Job = Callable[[], object]
QUICK = False
ROUNDS, BUDGET = 15, 4.0  # a contestant runs in this many rounds, or until it has had these seconds


def describe_machine(device: str = "cpu") -> None:
    name, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        models = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = models[0].partition(": ")[2] if models else name
    if device.startswith("cuda"):
        name = torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    print(f"{name}, {threads} threads, torch {torch.__version__}, torchtv {torchtv.__version__}")
    if device == "cpu":
        print("CPU figures: no GPU figure has been measured.")


def seconds_once(job: Job) -> float:
    started = time.perf_counter()
    job()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - started


def seconds(job: Job, budget: float = 1.0) -> float:
    """The shortest time of as many runs as fit the budget, after a warm-up; at least three."""
    runs = max(3, min(50, int(budget / seconds_once(job))))
    return min(seconds_once(job) for _ in range(runs))


def best_times(jobs: dict[str, Job]) -> dict[str, float]:
    """The shortest time of each. They run in turns, so that all meet the same disturbances."""
    times: dict[str, list[float]] = {label: [] for label in jobs}
    for _ in range(ROUNDS):
        for label, job in jobs.items():
            if sum(times[label]) < BUDGET:
                times[label].append(seconds_once(job))
    return {label: min(values) for label, values in times.items()}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time."""
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
        if QUICK:
            raise SystemExit


def photograph(size: int, name: str = "camera") -> Tensor:
    """One of scikit-image's 512 × 512 photographs; above that size, a mosaic of four."""
    from skimage import color, data, transform

    if size > 512:
        tiles = [photograph(512, name) for name in ("camera", "astronaut", "brick", "moon")]
        mosaic = torch.cat([torch.cat(tiles[:2]), torch.cat(tiles[2:])], 1)
        return mosaic.tile(size // 1024, size // 1024)
    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image
    return torch.from_numpy(transform.resize(image, (size, size))).float()


def photographs(count: int, size: int) -> Tensor:
    """Up to 64 images: eight photographs, turned and flipped."""
    names = ("camera", "astronaut", "coins", "coffee", "chelsea", "rocket", "brick", "text")
    images = torch.stack([photograph(size, name) for name in names])
    turns = [images.rot90(k, (1, 2)) for k in range(4)]
    return torch.cat(turns + [turned.mT for turned in turns])[:count].contiguous()


def brain() -> Tensor:
    """Matplotlib's 256 × 256 MRI slice, given a smooth phase."""
    from matplotlib import cbook

    with cbook.get_sample_data("s1045.ima.gz") as file:
        slice_ = np.frombuffer(file.read(), ">u2").reshape(256, 256).astype(np.float32)
    axis = torch.linspace(-1, 1, 256)
    return torch.polar(torch.from_numpy(slice_ / slice_.max()), axis[:, None] + axis.square())


def coil_maps(count: int, size: int) -> Tensor:
    """A birdcage: the fields of wires on a circle around the image, whose squares sum to 1."""
    axis, turns = (
        (torch.arange(size) - size / 2) / (size / 2),
        1j ** (4 * torch.arange(count) / count),
    )
    away = axis + 1j * axis[:, None] - 1.5 * turns[:, None, None]
    fields = 1j / (away.conj() * turns[:, None, None])
    return fields / torch.linalg.vector_norm(fields, dim=0)


def with_noise(f: Tensor, sigma: float, seed: int = 0) -> Tensor:
    noise = torch.randn(f.shape, dtype=f.dtype, generator=torch.Generator().manual_seed(seed))
    return f + sigma * noise * (f != 0)


def gaussian_kernel(sigma: float) -> Tensor:
    reach = math.ceil(3 * sigma)
    line = (-torch.arange(-reach, reach + 1.0).square() / (2 * sigma**2)).exp()
    return line[:, None] * line / line.sum() ** 2


def half_turn(views: int) -> Tensor:
    return torch.arange(views) * math.pi / views


def spokes(count: int, size: int) -> Tensor:
    """Radial points for `NUFFT`, with the readout oversampled twice."""
    angles, radii = half_turn(count)[:, None], torch.arange(-size, size) / (2 * size)
    return torch.stack([angles.cos() * radii, angles.sin() * radii], -1).view(-1, 2)


def radon_matrix(size: int, views: int) -> scipy.sparse.csr_array:
    """The matrix of `Radon((size, size), half_turn(views))`."""
    cells, angles = math.ceil(2**0.5 * size), half_turn(views).numpy()[:, None]
    down, across = (np.indices((size, size)) - size // 2).reshape(2, -1)
    t = across * np.cos(angles) - down * np.sin(angles) + cells // 2
    width = np.maximum(abs(np.cos(angles)), abs(np.sin(angles)))
    cell = np.floor(t) + np.arange(2)[:, None, None]
    values = (1 - abs(t - cell) / width) / width
    kept = (values > 0) & (cell >= 0) & (cell < cells)
    _, view, pixel = np.nonzero(kept)
    entries = values[kept].astype(np.float32), (view * cells + cell[kept].astype(int), pixel)
    return scipy.sparse.csr_array(entries, (views * cells, size**2))


def score(u: Tensor, x: Tensor, A: torchtv.operators.Operator) -> Tensor:
    """The PSNR; under a valid blur, that of the pixels which the photograph shows."""
    if getattr(A, "boundary", None) == "valid":
        edge = A.kernel.shape[-1] // 2
        u, x = (y[..., edge:-edge, edge:-edge] for y in (u, x))
    return torchtv.psnr(u, x)


class Options(argparse.Namespace):
    data: Path | None
    device: str
    only: str
    models: list[str]
    output: Path | None
    commit: str

    def path(self, name: str) -> Path:
        if self.data is None:
            raise SystemExit(f"this table needs --data FOLDER, with {name} in it")
        return self.data / name

    def chosen(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if re.search(self.only, name)]


def run(package: str, tables: Sequence[str], device: str = "cpu") -> None:
    """Print the tables that the command line names. Each is a module with a `main(options)`."""
    global QUICK
    parser = argparse.ArgumentParser(f"python -m {package}")
    parser.add_argument("tables", nargs="*", help=f"{', '.join(tables)}; by default all")
    parser.add_argument(
        "--quick", action="store_true", help="only the first row of the first table"
    )
    parser.add_argument("--data", type=lambda x: Path(x).resolve(), help="see docs/performance.md")
    parser.add_argument("--device", default=device, help="torchtv's; the peers stay on the CPU")
    parser.add_argument("--only", default="", help="a pattern for the rows' names")
    parser.add_argument("--models", nargs="+", default=[], help="names or files to score")
    parser.add_argument("--output", type=Path, help="a folder for the figures")
    parser.add_argument("--commit", default="54be88d", help="the release to compare with")
    options = parser.parse_args(namespace=Options())
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {', '.join(unknown)}; choose from {', '.join(tables)}")
    QUICK = options.quick
    warnings.simplefilter("ignore")
    describe_machine(options.device)
    for name in options.tables or tables:
        importlib.import_module(f"{package}.{name}").main(options)

"""An epoch over `Scans`: how it grows with the files, and how much of it waits for the loader."""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import h5py
import torch
from torch.utils.data import DataLoader

import torchtv
from benchmarks.common import Options, coil_maps, photograph, print_table
from torchtv import datasets, operators

SIDE, COILS, SLICES = 96, 8, 4


def write_files(folder: Path, count: int) -> None:
    x = photograph(SIDE).expand(SLICES, -1, -1)
    A = operators.Fourier(torch.ones(SIDE, SIDE), True, coils=coil_maps(COILS, SIDE))
    for index in range(count):
        with h5py.File(folder / f"{index}.h5", "w") as file:
            file["kspace"], file["reconstruction_rss"] = A(x) + 0.01 * torch.randn_like(A(x)), x


def lines(shape: tuple[int, ...], seed: int) -> torch.Tensor:
    return operators.cartesian_mask(shape, 0.3, seed=seed)


def measure(files: int, rows: multiprocessing.Queue) -> None:
    torch.set_num_threads(1)  # the worker has the other core
    net = torchtv.Unrolled(torchtv.IADM(), layers=10)
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), files)
        scans = datasets.Scans(folder, lines)
        workers = {"num_workers": 1, "persistent_workers": True}
        loader = DataLoader(scans, 2, collate_fn=datasets.collate, **workers)
        for _ in range(2):  # the first finds the maps
            started, working = time.perf_counter(), 0.0
            for f, A, x in loader:
                arrived = time.perf_counter()
                (net(f, A).abs() - x).square().mean().backward()
                working += time.perf_counter() - arrived
            epoch = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    rows.put([str(files), f"{epoch:.2f} s", f"{1 - working / epoch:.0%}", f"{peak:.0f} MB"])


def main(options: Options) -> None:
    files, context = 3, multiprocessing.get_context("fork")
    rows = context.Queue()
    for count in (files, 10 * files):  # a process each, for its peak memory
        process = context.Process(target=measure, args=(count, rows))
        process.start()
        process.join()
    header = ["Files", "Second epoch", "Waiting for data", "Peak memory"]
    print_table(header, (rows.get(timeout=1) for _ in range(2)))

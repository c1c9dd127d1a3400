"""The fan beside ASTRA's, a cone-beam volume, and files of many slices. Linux only."""

import math
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import torch

import torchtv
from benchmarks.common import (
    Options,
    best_times,
    half_turn,
    photograph,
    print_table,
)
from benchmarks.speed.memory import in_own_process, status
from torchtv import operators


def fan() -> Iterator[list[str]]:
    import astra

    side, cells, angles = 255, 511, 2 * half_turn(180)  # odd, so that both put the axis alike
    A = operators.FanBeam((side, side), angles, cells, source_distance=500, detector_distance=200)
    geometry = astra.create_proj_geom("fanflat", 1.0, cells, angles.numpy(), 500, 200)
    projector = astra.create_projector("line_fanflat", geometry, astra.create_vol_geom(side, side))
    B, x = astra.OpTomo(projector), photograph(side)
    for name, ours, theirs, y in (("A", A, B.FP, x), ("Aᵀ", A.adjoint, B.BP, A(x))):
        difference = torchtv.relative_error(ours(y), torch.from_numpy(theirs(y.numpy())))
        jobs = {"ours": lambda g=ours, y=y: g(y), "theirs": lambda g=theirs, y=y: g(y.numpy())}
        times = (f"{1e3 * seconds:.0f} ms" for seconds in best_times(jobs).values())
        yield [name, f"{difference:.2%}", *times]


def cone() -> None:
    z, y, x = torch.meshgrid(*[torch.linspace(-1, 1, 128)] * 3, indexing="ij")
    volume = torchtv.phantom(128) * (x**2 + y**2 + z**2 < 0.8)
    distances = {"source_distance": 400, "detector_distance": 200, "spacing": 1.5}
    A = operators.ConeBeam(volume.shape, 2 * half_turn(60), (144, 160), **distances)
    f = A(volume)
    f = f + 0.01 * f.std() * torch.randn(f.shape, generator=torch.Generator().manual_seed(0))
    started = time.perf_counter()
    u = torchtv.reconstruct(f, A)
    cells = [f"{time.perf_counter() - started:.0f} s", f"{status('VmHWM'):.0f} MB"]
    scores = (-10 * (v - volume).square().mean().log10() for v in (u, A.fbp(f)))
    print(*cells, *(f"{score:.1f} dB" for score in scores), sep="|")


def write_ct(path: Path, slices: int) -> None:
    angles = half_turn(60)
    counts = 1e4 * (-operators.Radon((64, 64), angles, 96)(torchtv.phantom(64)) / 20).exp()
    with h5py.File(path, "w") as file:
        pages = torch.poisson(counts[:, None].expand(-1, slices, -1))
        file.create_dataset("exchange/data", data=pages, chunks=(1, slices, 96), compression="gzip")
        file["exchange/data_white"] = torch.full((1, slices, 96), 1e4)
        file["exchange/theta"] = angles * (180 / math.pi)


def write_mri(path: Path, slices: int) -> None:
    import ismrmrd

    kspace = operators.Fourier(torch.ones(128, 128), True)(torchtv.phantom(128))
    size = "<matrixSize><x>128</x><y>128</y><z>1</z></matrixSize>"
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(f"<h><encoding><encodedSpace>{size}</encodedSpace></encoding></h>")
        for index in range(slices):
            for step in {*range(0, 128, 3), *range(56, 72)}:
                line = ismrmrd.Acquisition.from_array(kspace[None, :, step].contiguous().numpy())
                line.center_sample, line.idx.slice, line.idx.kspace_encode_step_1 = 64, index, step
                file.append_acquisition(line)


def command(*arguments: str) -> None:
    from torchtv.cli import app

    started = time.perf_counter()
    app(list(arguments), standalone_mode=False)
    print(f"{time.perf_counter() - started:.1f} s, {status('VmHWM'):.0f} MB")


def many_slices(name: str, write: Callable[[Path, int], None]) -> Iterator[str]:
    yield f"`torchtv {name}`"
    for slices in (40, 400):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / "scan.h5", slices)
            yield in_own_process("scanners", name, path, "-o", path.with_suffix(".npy"))


def main(options: Options) -> None:
    print_table(["Fan, 255², 180 views", "Difference", "`FanBeam`", "ASTRA"], fan())
    row = ["`reconstruct`", *in_own_process("scanners", "cone").split("|")]
    print_table(["Cone, 128³, 60 views", "Time", "Peak memory", "PSNR", "Of `fbp`"], [row])
    rows = (list(many_slices(*pair)) for pair in (("ct", write_ct), ("mri", write_mri)))
    print_table(["Command", "40 slices", "400 slices"], rows)


if __name__ == "__main__":  # one job in a process of its own
    cone() if sys.argv[1] == "cone" else command(*sys.argv[1:])

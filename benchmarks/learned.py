"""The shipped IADM and prior beside TV, on scikit-image's photographs, which they never saw.

Given a folder of images, it also trains one network with them and one from their measurements.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import torchtv
from benchmarks.common import photographs, print_table, with_noise
from torchtv import operators
from torchtv.io.images import GreyImages
from torchtv.io.measurements import Measurements, write_measurements

SIDE, CROP, RATIO = 256, 64, 0.3
RECIPE = "--model iadm --filters 5 --layers 10 --steps 600 --noise 0"


def scored(name: str, x: Tensor, *images: Tensor) -> list[str]:
    return [name, *(f"{torchtv.psnr(u, x).mean():.2f}" for u in images)]


@torch.no_grad()
def shipped(x: Tensor) -> Iterator[list[str]]:
    net, prior = torchtv.Unrolled.pretrained("iadm"), torchtv.Filters.pretrained()
    y, A = with_noise(x, 0.1), operators.Identity((SIDE, SIDE))
    images = (torchtv.denoise(y, noise=0.1, regularizer=R) for R in (None, prior))
    yield scored("Denoising, σ = 0.1", x, *images, net(y, A, noise=0.1))
    for kind in (operators.PartialDCT, operators.Hadamard):
        for ratio in (0.15, 0.25, 0.5):
            A = kind((SIDE, SIDE), ratio)
            images = (torchtv.reconstruct(A(x), A, regularizer=R) for R in (None, prior))
            yield scored(f"`{kind.__name__}`, {ratio:.0%}", x, *images, net(A(x), A))


def trained(folder: Path, output: Path) -> torch.nn.Module:
    task = f"--operators dct --crop {CROP} --ratios {RATIO} {RATIO}"
    arguments = [folder, "-o", output, *f"{RECIPE} {task}".split()]
    subprocess.run([sys.executable, "-m", "torchtv", "train", *arguments], check=True)
    return torchtv.load(output)


def without_clean_images(folder: Path, x: Tensor) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        (measured := Path(name) / "measured").mkdir()
        for seed, image in enumerate(GreyImages(sorted(folder.glob("*.png")))):
            A = operators.PartialDCT((CROP, CROP), RATIO, seed=seed)
            data = Measurements(A(image[:CROP, :CROP]), A, 0.0, False)
            write_measurements(measured / f"{seed}.npz", data)
        nets = [
            trained(y, Path(name) / f"{k}.safetensors") for k, y in enumerate((folder, measured))
        ]
    A = operators.PartialDCT((SIDE, SIDE), RATIO)
    with torch.no_grad():
        return scored(f"`PartialDCT`, {RATIO:.0%}", x, *(net(A(x), A) for net in nets))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="PNG images, such as BSD400")
    folder, x = parser.parse_args().folder, photographs(8, SIDE)
    print_table(["PSNR", "TV", "Convex prior", "IADM"], shipped(x))
    if folder:
        print_table(["Trained on", "Images", "Measurements"], [without_clean_images(folder, x)])


if __name__ == "__main__":
    main()

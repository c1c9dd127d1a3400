"""One network trained on images, and one on their measurements alone."""

import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch import Tensor

import torchtv
from benchmarks.common import Options, photographs, print_table
from torchtv import operators
from torchtv.io.images import GreyImages
from torchtv.io.measurements import Measurements, write_measurements

SIDE, CROP, RATIO = 256, 64, 0.3
RECIPE = "--model iadm --filters 5 --layers 10 --steps 600 --noise 0"


def scored(name: str, x: Tensor, *images: Tensor) -> list[str]:
    return [name, *(f"{torchtv.psnr(u, x).mean():.2f}" for u in images)]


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


def main(options: Options) -> None:
    row = without_clean_images(options.path("bsd400"), photographs(8, SIDE))
    print_table(["Trained on", "Images", "Measurements"], [row])

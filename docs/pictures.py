"""Draw the manual's pictures: the guides' from their own code, and those of real data."""

import argparse
import re
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import tifffile
import torch

import torchtv

DOCS = Path(__file__).resolve().parent
#: For each guide, the titles of its panels and what they show, in the names of its code.
PANELS = {
    "compressive-sensing": {
        "Aᵀf": "A.adjoint(f)",
        "FTVCS": "by_ftvcs",
        "IADM": "by_iadm",
        "reconstruct": "u",
    },
    "photographs": {
        "Noisy": "noisy",
        "denoise": "clean",
        "Blurred": "blurred",
        "deblur": "sharp",
        "Holes": "x * known",
        "inpaint": "filled",
    },
    "mri": {"Zero-filled": "A.adjoint(kspace).abs()", "Cartesian": "u.abs()", "Radial": "v.abs()"},
    "ct": {"Sinogram": "f / f.max()", "A.fbp": "filtered", "reconstruct": "u"},
    "video": {"The snapshot": "f / f.max()", "First frame": "u[0]", "Last frame": "u[-1]"},
    "training": {"Untrained": "untrained", "Trained": "trained"},
    "own-network": {
        "First mask": "torch.fft.fftshift(start.float())",
        "Learned mask": "torch.fft.fftshift(mask)",
    },
    "gpu": {f"u[{k}]": f"u[{k}, 0].cpu()" for k in range(4)},
}


def draw(name: str, panels: dict[str, torch.Tensor], rows: int = 1) -> None:
    columns = len(panels) // rows
    pairs = list(panels.items())
    by_rows = {title: image for row in range(rows) for title, image in pairs[row::rows]}
    figure = torchtv.plot.compare(by_rows, peak=1, zoom=False, columns=columns)
    figure.savefig(DOCS / "images" / f"{name}.jpg", dpi=110, pil_kwargs={"quality": 88})


def guide(name: str) -> None:
    code = re.findall(
        r"^```python\n(.*?)^```", (DOCS / f"{name}.md").read_text("utf-8"), re.M | re.S
    )
    torch.manual_seed(0)
    exec("\n".join(code), names := {"__name__": "example"})
    panels = {title: eval(expression, names) for title, expression in PANELS[name].items()}
    draw(name, panels, rows=1 + (len(panels) > 4))


def real_data(data: Path) -> None:
    def run(*arguments: object) -> torch.Tensor:
        command = [sys.executable, "-m", "torchtv", *map(str, arguments), "-o", "u.npy"]
        subprocess.run(command, check=True)
        image = torch.from_numpy(np.load("u.npy"))
        return image.abs() if image.is_complex() else image

    def scaled(x: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
        return x / like.flatten().quantile(0.998)

    kspace, raw = data / "mri" / "cartesian_ksp.npy", next(data.glob("lensless/raw*"))
    coils = torch.fft.ifft2(torch.fft.ifftshift(torch.from_numpy(np.load(kspace))), norm="ortho")
    filled, brain = torch.fft.fftshift(coils.norm(dim=0)), run("mri", kspace)
    scan = ["ct", data / "ct" / "tooth.h5", "--slices", 0, "--views", 20]
    streaked, tooth = (run(*scan, *more)[120:520, 120:520] for more in (["--fbp"], []))
    sensor = torch.from_numpy(tifffile.imread(raw)[::4, ::4].astype("f4"))
    psf = next(data.glob("lensless/psf*"))
    hand = run("deblur", raw, "--kernel", psf, "--bin", 8, "--dark", "auto", "--bounds", 0, "inf")
    panels = {
        "MRI, 12% sampled: zero-filled": scaled(filled, filled),
        "torchtv mri": scaled(brain, brain),
        "CT, 20 views: back-projected": scaled(streaked, tooth),
        "torchtv ct": scaled(tooth, tooth),
        "Lensless camera: raw": scaled(sensor, sensor),
        "torchtv deblur": scaled(hand, hand),
    }
    draw("instruments", panels, rows=2)
    stack = data / "microscopy" / "pollen.tif"
    noisy = torch.from_numpy(tifffile.imread(stack).astype("f4"))
    pages = {"A page of the stack": noisy, "torchtv denoise": run("denoise", stack, "--volume")}
    pages = {title: x[len(x) // 2, 20:200, 76:] for title, x in pages.items()}
    draw("microscopy", {title: scaled(x, x).clamp_min(0).sqrt() for title, x in pages.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("guides", nargs="*", default=list(PANELS))
    parser.add_argument("--data", type=Path, help="draw the real data in it instead")
    options = parser.parse_args()
    data = options.data and options.data.resolve()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        if data:
            real_data(data)
        for name in [] if data else options.guides:
            guide(name)


if __name__ == "__main__":
    main()

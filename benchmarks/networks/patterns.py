"""Which ±1 patterns to show, for a quarter of a 64² image's readings, with `"iadm-general"`."""

import torch

import torchtv
from benchmarks.common import Options, print_table, with_noise
from torchtv import operators
from torchtv.datasets.crops import split_images

SHAPE, COUNT = (64, 64), 1024
NOISE = (0.002, 0.02, 0.1)  # per reading, for patterns of norm 1, as Hadamard's are


@torch.no_grad()
def main(options: Options) -> None:
    x = torch.stack(list(split_images(options.path("bsd400"), 0.04, 165)[1]))[:, 50:114, 50:114]
    net, cases = (
        torchtv.Unrolled.pretrained(),
        {
            "Scrambled Hadamard": operators.Hadamard(SHAPE, 0.25),
            "Hadamard, zigzag": operators.Hadamard(SHAPE, 0.25, order="zigzag"),
            "Designed": operators.Dense(
                operators.designed_patterns(SHAPE, COUNT) / SHAPE[0], SHAPE
            ),
        },
    )

    def score(A: operators.Operator, noise: float) -> str:
        return f"{torchtv.psnr(net(with_noise(A(x), noise), A, noise=noise), x).mean():.2f}"

    rows = ([name, *(score(cases[name], s) for s in NOISE)] for name in options.chosen(cases))
    print_table(["Mean PSNR in dB", *(f"σ = {s:g}" for s in NOISE)], rows)

"""The gain of the shipped networks over `reconstruct`, on images unlike their training set."""

from collections.abc import Iterator

import torch
from torch import Tensor

import torchtv
from benchmarks.common import (
    Options,
    gaussian_kernel,
    half_turn,
    photograph,
    print_table,
    with_noise,
)
from torchtv import operators
from torchtv.networks.saving import load_named

SIDE, NETWORKS = 64, ("iadm-general", "ftvcs-general", "tvnet")


def scenes() -> Iterator[tuple[str, Tensor]]:
    from skimage import data

    hot = torch.zeros(SIDE, SIDE)
    hot[20, 30] = 100
    yield "The phantom", torchtv.phantom(SIDE)
    yield "Text", torch.tensor(data.text()[40:104, 100:164] < 100).float()
    yield "Stars", (torch.rand(SIDE, SIDE, generator=torch.manual_seed(0)) < 0.006).float()
    beads = (torch.rand(SIDE, SIDE, generator=torch.manual_seed(1)) < 0.004).float()
    yield "Beads", 8 * operators.Blur(gaussian_kernel(1.2), beads.shape)(beads)
    yield "A hot pixel", photograph(SIDE) + hot
    yield "A pedestal", photograph(SIDE) + 30


@torch.no_grad()
def main(options: Options) -> None:
    nets = {name: load_named(name) for name in options.models or NETWORKS}
    scanners = {
        "DCT, 30%, σ = 0.002": (operators.PartialDCT((SIDE, SIDE), 0.3), 0.002),
        "CT, 30 views, σ = 0.05": (operators.Radon((SIDE, SIDE), half_turn(30)), 0.05),
    }

    def row(name: str, x: Tensor, A: operators.Operator, noise: float) -> list[str]:
        f = with_noise(A(x), noise)
        images = [m(f, A, noise=noise) for m in (torchtv.reconstruct, *nets.values())]
        tv, *others = (float(torchtv.psnr(u, x, peak=1.0)) for u in images)
        return [name, f"{tv:.1f}", *(f"{x - tv:+.1f}" for x in others)]

    cases = [(f"{a}; {b}", x, *scanner) for b, scanner in scanners.items() for a, x in scenes()]
    print_table(
        ["PSNR in dB", "TV", *(f'`"{name}"`' for name in nets)],
        (row(*case) for case in cases if options.chosen(case[:1])),
    )

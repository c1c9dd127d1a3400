"""The gain of the shipped networks over `reconstruct`, on images that they have not seen.

The photographs are the sixteen of BSD400 that `torchtv train` holds out.
"""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import torchtv
from benchmarks.common import Options, brain, coil_maps, gaussian_kernel, half_turn, print_table
from benchmarks.networks.scoring import scores
from torchtv import operators
from torchtv.datasets.crops import split_images
from torchtv.instruments.methods import Method
from torchtv.networks.saving import SHIPPED, load_named


def cases(x: Tensor) -> Iterator[tuple[str, Tensor, operators.Operator, float]]:
    shape, head = x.shape[1:], brain()[None]
    for ratio in (0.01, 0.04, 0.25):
        matrix = operators.Gaussian((33, 33), ratio).matrix
        yield f"Blocks, {ratio:.0%}", x, operators.Block(matrix, shape), 0
    for ratio in (0.15, 0.25, 0.5):
        yield f"Scrambled DCT, {ratio:.0%}", x, operators.PartialDCT(shape, ratio), 0
    for ratio in (0.15, 0.5):
        yield f"Hadamard, {ratio:.0%}", x[:, :128, :128], operators.Hadamard((128, 128), ratio), 0
    patterns = operators.Hadamard((128, 128), 0.25, patterns="binary")
    yield "Hadamard, 0/1, 25%", x[:, :128, :128], patterns, 0
    on = torch.rand(1024, 64**2, generator=torch.Generator().manual_seed(0)) < 0.5
    yield "Random 0/1, 25%", x[:, 50:114, 50:114], operators.Dense(on, (64, 64)), 0
    yield "Denoising, σ = 0.1", x, operators.Identity(shape), 0.1
    yield "Deblurring, σ = 0.01", x, operators.Blur(gaussian_kernel(1.5), shape), 0.01
    yield "Downsampling by 3", x, operators.Downsample(shape, 3), 0
    mask = operators.variable_density_mask((256, 256), 0.1)
    yield "Brain MRI, 10%", head, operators.Fourier(mask), 0
    mask = operators.cartesian_mask((256, 256), 0.2)
    yield (
        "Brain MRI, 8 coils, σ = 0.01",
        head,
        operators.Fourier(mask, coils=coil_maps(8, 256)),
        0.01,
    )
    yield "CT, 30 views, σ = 0.1", x[:4], operators.Radon(shape, half_turn(30)), 0.1
    colour, bayer = colour_photographs(), torch.zeros(3, 128, 128)
    bayer[0, ::2, ::2] = bayer[1, ::2, 1::2] = bayer[1, 1::2, ::2] = bayer[2, 1::2, 1::2] = 1
    yield "Colour, scrambled DCT, 25%", colour, operators.PartialDCT((128, 128), 0.25), 0
    yield "Colour, denoising, σ = 0.1", colour, operators.Identity((128, 128)), 0.1
    yield "Colour, Bayer", colour, operators.Mask(bayer), 0


def colour_photographs() -> Tensor:
    from skimage import data, transform

    images = [
        transform.resize(x(), (128, 128)) for x in (data.astronaut, data.chelsea, data.rocket)
    ]
    return torch.stack([torch.from_numpy(x).float().movedim(-1, 0) for x in images])


@torch.no_grad()
def main(options: Options) -> None:
    held_out = list(split_images(options.path("bsd400"), 0.04, 165)[1])
    nets = {}
    for name in options.models or SHIPPED:
        net = load_named(name)
        is_prior = isinstance(net, torchtv.Regularizer)
        nets[f'`"{Path(name).stem}"`'] = (
            Method({"regularizer": net}) if is_prior else Method(network=net)
        )

    def row(name: str, x: Tensor, A: operators.Operator, noise: float) -> list[str]:
        colour = {"channels": "coupled"} if name.startswith("Colour") else {}
        plain = {
            b: Method({"regularizer": torchtv.TV(boundary=b, **colour)})
            for b in ("periodic", "neumann")
        }
        told = {k: net.with_options(**colour) if net.network else net for k, net in nets.items()}
        tv = max(scores(plain, x, A, noise))
        return [name, f"{tv:.2f}", *(f"{s - tv:+.2f}" for s in scores(told, x, A, noise))]

    images = torch.stack(held_out)[:, :165, :165]
    print_table(
        ["Mean PSNR in dB", "TV", *nets],
        (row(*case) for case in cases(images) if options.chosen(case[:1])),
    )

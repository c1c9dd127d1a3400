"""The README's network after 100 steps of `fit`, beside `reconstruct`; and the time of a step."""

from collections.abc import Iterator

import torch
from torch import Tensor

import torchtv
from benchmarks.common import (
    Job,
    Options,
    best_times,
    gaussian_kernel,
    half_turn,
    photographs,
    print_table,
)
from torchtv import operators
from torchtv.datasets.crops import split_images
from torchtv.operators.masks import add_noise

SIDE, STEPS, NOISE = 48, 100, 0.01  # the noise is relative to A's gain


def cases() -> Iterator[tuple[str, operators.Operator]]:
    shape = SIDE, SIDE
    yield "Scrambled DCT", operators.PartialDCT(shape)
    yield "0/1 patterns", operators.Dense(torch.rand(int(0.3 * SIDE**2), SIDE**2) < 0.5, shape)
    yield "CT, 16 views", operators.Radon(shape, half_turn(16))
    yield "MRI", operators.Fourier(operators.variable_density_mask(shape, 0.25))
    yield "Blur", operators.Blur(gaussian_kernel(1.5), shape)


def row(name: str, A: operators.Operator, training: Tensor, test: Tensor) -> list[str]:
    sigma, net = NOISE * float(A.gain(A.H(A(test)))), torchtv.Unrolled(torchtv.IADM(), layers=10)
    batches = [training[torch.randperm(len(training))[:4]] for _ in range(STEPS)]
    loader = [torchtv.io.Sample(add_noise(A(x), A, sigma), A, x, ("",) * 4, sigma) for x in batches]
    torchtv.fit(net, loader, steps=STEPS, progress=False)
    f = add_noise(A(test), A, sigma)
    with torch.no_grad():
        scores = [
            torchtv.psnr(m(f, A, noise=sigma), test).mean() for m in (torchtv.reconstruct, net)
        ]

    def step(net: torchtv.Unrolled, **told: float) -> Job:
        optimizer, (f, _, x) = torch.optim.Adam(net.parameters()), loader[0]
        return lambda: ((net(f, A, **told) - x).abs().square().mean().backward(), optimizer.step())

    given = torchtv.Unrolled(torchtv.IADM(500, beta=64), layers=10)
    ours, theirs = best_times({"bare": step(net, noise=sigma), "given": step(given)}).values()
    return [name, *(f"{x:.2f}" for x in scores), f"{ours / theirs:.2f}×"]


def main(options: Options) -> None:
    torch.manual_seed(0)
    if options.data:
        training, test = (
            torch.stack(list(x)) for x in split_images(options.path("bsd400"), 0.04, 180)
        )
        training, test = (x[:, 66 : 66 + SIDE, 66 : 66 + SIDE] for x in (training, test))
    else:  # many of these tiles are nearly flat
        tiles = photographs(8, 4 * SIDE).unfold(1, SIDE, SIDE).unfold(2, SIDE, SIDE).flatten(1, 2)
        training, test = tiles[:5].flatten(0, 1), tiles[5:].flatten(0, 1)
    header = [
        "Mean PSNR in dB",
        "`reconstruct`",
        "The network",
        "A step, over one with μ and β given",
    ]
    print_table(header, (row(*case, training, test) for case in cases()))

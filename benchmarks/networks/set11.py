"""Networks against converged TV on Set11.

DATA holds set11/ and matrices/ as distributed with ISTA-Net (Zhang and Ghanem, 2018).
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import scipy.io
import torch
from torch import Tensor

import torchtv
from benchmarks.common import Options, print_table
from benchmarks.networks.scoring import scores
from torchtv import operators
from torchtv.instruments.methods import Method
from torchtv.io.images import read_image
from torchtv.networks.saving import load_named


def settings(data: Path) -> Iterator[tuple[str, Callable[..., operators.Operator], float]]:
    """A name, an operator for each shape, and the noise."""
    for percent in (10, 25):
        phi = scipy.io.loadmat(data / "matrices" / f"phi_0_{percent}_1089.mat")["phi"].astype("f4")
        yield f"Blocks, {percent}%", lambda s, phi=phi: operators.Block(phi, s), 0
        yield f"Blocks, {percent}%, padding unknown", lambda s, phi=phi: padded(phi, s), 0
    for percent, count in ((10, 109), (25, 272)):
        signs = operators.designed_patterns((33, 33), count)
        yield f"Designed blocks, {percent}%, padding unknown", lambda s, x=signs: padded(x, s), 0
    yield "Scrambled DCT, 25%", lambda s: operators.PartialDCT(s, 0.25), 0
    yield "Scrambled DCT, 25%, noise 0.02", lambda s: operators.PartialDCT(s, 0.25), 0.02
    yield "Fourier, 25%", lambda s: operators.Fourier(operators.variable_density_mask(s)), 0


def padded(phi: object, shape: tuple[int, int]) -> operators.Operator:
    """The padding is solved for like any other pixel, as ISTA-Net does."""
    return operators.Block(phi, tuple(-(-size // 33) * 33 for size in shape))


def mean_psnr(
    methods: dict[str, Method], images: list[Tensor], make: Callable, noise: float
) -> Tensor:
    rows = []
    for x in images:
        A, (height, width) = make(x.shape), x.shape
        whole = torch.nn.functional.pad(x, (0, A.shape[1] - width, 0, A.shape[0] - height))

        def view(u: Tensor, height: int = height, width: int = width) -> Tensor:
            return u.real[:height, :width].clamp(0, 1)

        rows.append(list(scores(methods, whole, A, noise, view)))
    return torch.tensor(rows).mean(0)


def read_set11(options: Options) -> list[Tensor]:
    return [read_image(path).grey() for path in sorted(options.path("set11").glob("*.tif"))]


def main(options: Options) -> None:
    images = read_set11(options)
    methods = {"Converged TV": Method({"regularizer": torchtv.TV(boundary="neumann"), "tol": 5e-4})}
    methods = {} if options.models else methods
    for name in options.models or ("iadm-general", "ftvcs-general", "tvnet"):
        methods[f'`"{Path(name).stem}"`'] = Method(network=load_named(name))
    rows = (
        [name, *(f"{mean:.2f}" for mean in mean_psnr(methods, images, make, noise))]
        for name, make, noise in settings(options.path("matrices").parent)
        if options.chosen([name])
    )
    print_table(["Mean PSNR in dB", *methods], rows)

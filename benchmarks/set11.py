"""Networks against converged TV on Set11.

DATA holds set11/ and matrices/ as distributed with ISTA-Net (Zhang and Ghanem, 2018).
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import scipy.io
import torch
from torch import Tensor

import torchtv
from benchmarks.common import print_table, with_noise
from torchtv import operators
from torchtv.files.images import read_image

Method = Callable[[Tensor, operators.Operator, float], Tensor]


def settings(data: Path) -> Iterator[tuple[str, Callable[..., operators.Operator], float]]:
    """A name, an operator for each shape, and the noise."""
    for percent in (10, 25):
        phi = scipy.io.loadmat(data / "matrices" / f"phi_0_{percent}_1089.mat")["phi"].astype("f4")
        yield f"Blocks, {percent}%", lambda s, phi=phi: operators.Block(phi, s), 0
        yield f"Blocks, {percent}%, padding unknown", lambda s, phi=phi: _padded(phi, s), 0
    yield "Scrambled DCT, 25%", lambda s: operators.PartialDCT(s, 0.25), 0
    yield "Scrambled DCT, 25%, noise 0.02", lambda s: operators.PartialDCT(s, 0.25), 0.02
    yield "Fourier, 25%", lambda s: operators.Fourier(operators.variable_density_mask(s)), 0


def _padded(phi: object, shape: tuple[int, int]) -> operators.Operator:
    """The padding is solved for like any other pixel, as ISTA-Net does."""
    return operators.Block(phi, tuple(-(-size // 33) * 33 for size in shape))


@torch.no_grad()
def mean_psnr(method: Method, images: list[Tensor], make: Callable, noise: float) -> float:
    scores = []
    for x in images:
        A, (height, width) = make(x.shape), x.shape
        padded = torch.nn.functional.pad(x, (0, A.shape[1] - width, 0, A.shape[0] - height))
        u = method(with_noise(A(padded), noise), A, noise).real[:height, :width]
        scores.append(torchtv.psnr(u.clamp(0, 1), x))
    return float(torch.stack(scores).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("networks", type=Path, nargs="*", help="score these, under the protocol")
    options = parser.parse_args()
    images = [read_image(path).grey() for path in sorted((options.data / "set11").glob("*.tif"))]
    neumann = torchtv.TV(boundary="neumann")
    methods: dict[str, Method] = {
        "Converged TV": lambda f, A, noise: torchtv.reconstruct(
            f, A, noise=noise, tv=neumann, tol=5e-4
        ),
    }
    for name in ("general", "compressive"):
        net = torchtv.TVNet.pretrained(name)
        methods[f'`"{name}"`'] = lambda f, A, noise, net=net: net(f, A, noise=noise)
    chosen = list(settings(options.data))
    if options.networks:
        nets = {path.stem: torchtv.load(path) for path in options.networks}
        methods = {name: lambda f, A, _, net=net: net(f, A) for name, net in nets.items()}
        chosen = [setting for setting in chosen if setting[0].startswith("Blocks, 25%")]
    rows = (
        [name, *(f"{mean_psnr(method, images, make, noise):.2f}" for method in methods.values())]
        for name, make, noise in chosen
    )
    print_table(["Mean PSNR in dB", *methods], rows)


if __name__ == "__main__":
    main()

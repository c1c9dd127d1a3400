"""One small CNN, trained inside IADM and inside `PlugAndPlay`; also with no clean images."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchtv
from benchmarks.common import Options, print_table, with_noise
from torchtv import operators
from torchtv.datasets.crops import split_images

SIDE, STEPS, NOISE, WIDTH = 40, 600, 0.01, 16


class CNN(nn.Sequential):
    def __init__(self, planes: int) -> None:
        first, middle, last = (
            nn.Conv2d(a, b, 3, padding=1)
            for a, b in ((planes, WIDTH), (WIDTH, WIDTH), (WIDTH, planes))
        )
        super().__init__(first, nn.ReLU(), middle, nn.ReLU(), last)

    def forward(self, x: Tensor) -> Tensor:
        return x + 0.1 * super().forward(x - x.mean((2, 3), keepdim=True))


def networks(planes: int) -> dict[str, tuple[Callable[[], nn.Module], bool]]:
    """Each with whether it sees clean images."""

    def unrolled() -> nn.Module:
        return torchtv.Unrolled(torchtv.IADM(regularizer=torchtv.DenoiserPrior(CNN(planes))), 8)

    return {
        "In IADM": (unrolled, True),
        "In IADM, no clean images": (unrolled, False),
        "`PlugAndPlay`": (lambda: torchtv.PlugAndPlay(CNN(planes), 8, channels=planes), True),
    }


def main(options: Options) -> None:
    images, held_out = (
        torch.stack(list(x)) for x in split_images(options.path("bsd400"), 0.04, 165)
    )
    crops = images.unfold(1, SIDE, SIDE).unfold(2, SIDE, SIDE).flatten(0, 2)
    crops = crops[torch.randperm(len(crops), generator=torch.manual_seed(0))]
    x = held_out[:, 40:120, 40:120].unfold(1, SIDE, SIDE).unfold(2, SIDE, SIDE).flatten(0, 2)
    lines = operators.cartesian_mask((SIDE, SIDE), 0.4, center=0.15)
    cases = {
        "Scrambled DCT, 25%": (operators.PartialDCT((SIDE, SIDE), 0.25), 1),
        "MRI, 40% of the lines": (operators.Fourier(lines), 2),
    }

    def sample(x: Tensor, A: operators.Operator, seed: int, clean: bool) -> torchtv.io.Sample:
        f = with_noise(A(x), NOISE, seed) * A.measured(x)
        return torchtv.io.Sample(f, A, x if clean else None, ("",) * len(x), NOISE, 1.0)

    def score(method: Callable[..., Tensor], A: operators.Operator) -> float:
        rows = torchtv.evaluate({"": method}, [sample(x, A, STEPS, True)], tell_noise=True)
        return sum(row["psnr"] for row in rows) / len(rows)

    def row(name: str) -> list[str]:
        (A, planes), gains = cases[name], []
        tv = score(torchtv.reconstruct, A)
        for build, clean in networks(planes).values():
            torch.manual_seed(0)
            batches = [sample(part, A, k, clean) for k, part in enumerate(crops.split(4)[:STEPS])]
            torchtv.fit(net := build(), batches, steps=STEPS, progress=False)
            gains.append(f"{score(net, A) - tv:+.2f}")
        return [name, f"{tv:.2f}", *gains]

    print_table(["Mean PSNR in dB", "`reconstruct`", *networks(1)], map(row, options.chosen(cases)))

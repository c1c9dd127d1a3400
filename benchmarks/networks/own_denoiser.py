"""One small CNN, trained in unrolled IADM, at its fixed point, and in `PlugAndPlay`."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchtv
from benchmarks.common import Options, print_table, with_noise
from torchtv import operators
from torchtv.datasets.crops import split_images

SIDE, STEPS, NOISE, WIDTH, ITERATIONS = 40, 1500, 0.01, 16, 30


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

    def implicit() -> nn.Module:
        prior = torchtv.DenoiserPrior(CNN(planes))
        return torchtv.Implicit(torchtv.IADM(regularizer=prior, tol=0, max_iter=ITERATIONS))

    return {
        "In IADM": (unrolled, True),
        "In IADM, no clean images": (unrolled, False),
        "`PlugAndPlay`": (lambda: torchtv.PlugAndPlay(CNN(planes), 8, channels=planes), True),
        "`Implicit`": (implicit, True),
    }


def kept_bytes(net: nn.Module, batch: torchtv.io.Sample) -> int:
    """What a call keeps for its backward pass."""
    sizes: list[int] = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.nbytes) or x, lambda x: x
    ):
        net(batch.f, batch.A, noise=NOISE)
    return sum(sizes)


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
            is_slow = isinstance(net := build(), torchtv.Implicit)
            torchtv.fit(net, batches, steps=STEPS // 3 if is_slow else STEPS, progress=False)
            gains.append(f"{score(net, A) - tv:+.2f}")
        usual = kept_bytes(net, batches[0])
        net.solver.max_iter *= 5
        longer = (
            f"{score(net, A) - tv:+.2f}, in {kept_bytes(net, batches[0]) / usual:.2f}× the memory"
        )
        return [name, f"{tv:.2f}", *gains, longer]

    header = ["Mean PSNR in dB", "`reconstruct`", *networks(1), "Five times its iterations"]
    print_table(header, map(row, options.chosen(cases)))

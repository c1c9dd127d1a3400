"""Images a second, by batch size, from a quarter of a 128² DCT."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import torchtv
from benchmarks.common import Options, print_table, seconds, with_noise
from torchtv.networks.saving import load_named

SIDE, NOISE = 128, 0.01


def scenes(count: int, device: str) -> Tensor:
    """Phantoms under a texture, so that they are as hard as photographs."""
    texture = torch.rand(count, 1, SIDE // 4, SIDE // 4, generator=torch.manual_seed(0))
    smooth = torch.nn.functional.interpolate(texture, SIDE, mode="bicubic")[:, 0]
    return (0.6 * torchtv.phantom(SIDE) + 0.3 * smooth).to(device)


def scanner(device: str) -> torchtv.operators.Operator:
    return torchtv.operators.PartialDCT((SIDE, SIDE), 0.25).to(device)


def methods(
    A: torchtv.operators.Operator, options: Options
) -> Iterator[tuple[str, Callable[[Tensor], Tensor]]]:
    yield "`reconstruct`", lambda f: torchtv.reconstruct(f, A, noise=NOISE)
    nets = {"IADM, 50 iterations": torchtv.IADM(tol=0, max_iter=50)}
    nets |= {f'`"{x}"`': load_named(x) for x in ("iadm-general", "ftvcs-general", "tvnet")}
    for name in options.chosen(nets):
        net = nets[name].to(options.device)
        yield name, lambda f, net=net: net(f, A, noise=NOISE)
        yield f"{name}, frozen", torchtv.freeze(net, A, noise=NOISE)


@torch.no_grad()
def main(options: Options) -> None:
    A, sizes = scanner(options.device), (1, 8) if options.device == "cpu" else (1, 8, 64, 256)
    f = with_noise(A(scenes(sizes[-1], options.device)).cpu(), NOISE).to(options.device)

    def row(name: str, method: Callable[[Tensor], Tensor]) -> list[str]:
        return [name, *(f"{n / seconds(lambda n=n: method(f[:n])):.0f}" for n in sizes)]

    header = ["Images a second", *(f"Batch of {n}" for n in sizes)]
    print_table(header, (row(*case) for case in methods(A, options)))

"""A step of training, on a batch of the same images."""

from torch import nn, optim

import torchtv
from benchmarks.common import Options, print_table, seconds
from benchmarks.gpu.throughput import NOISE, scanner, scenes


def main(options: Options) -> None:
    A, x = scanner(options.device), scenes(4 if options.device == "cpu" else 32, options.device)
    f, nets = (
        A(x),
        {
            "Ten IADM layers": torchtv.Unrolled(torchtv.IADM(), 10),
            '`"iadm-general"`': torchtv.Unrolled.pretrained(),
            '`"tvnet"`': torchtv.TVNet.pretrained(),
        },
    )

    def row(name: str) -> list[str]:
        net: nn.Module = nets[name].to(options.device).train().requires_grad_()
        optimizer = optim.Adam(net.parameters(), 1e-4)

        def step() -> None:
            optimizer.zero_grad()
            (net(f, A, noise=NOISE) - x).square().mean().backward()
            optimizer.step()

        return [name, f"{1e3 * seconds(step):.0f} ms"]

    print_table([f"A step on {len(x)} images", "Time"], map(row, options.chosen(nets)))

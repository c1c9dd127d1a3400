"""Train a small denoiser inside `PlugAndPlay`, and a mask; score them on held-out images."""

import random
import time
from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torchtv
from benchmarks.common import Options, print_table
from torchtv import operators
from torchtv.datasets.crops import split_images

NEUMANN = torchtv.TV(boundary="neumann")


class Denoiser(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        sizes = [(1, width), (width, width), (width, width), (width, 1)]
        self.filters = nn.ModuleList(nn.Conv2d(*pair, 3, padding=1) for pair in sizes)
        nn.init.zeros_(self.filters[-1].weight)
        nn.init.zeros_(self.filters[-1].bias)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        sigma = sigma.view(-1, 1, 1, 1)
        y = (x - nn.functional.avg_pool2d(x, 5, 1, 2, count_include_pad=False)) / sigma
        for layer in self.filters[:-1]:
            y = layer(y).relu()
        return x - sigma * self.filters[-1](y)


def crops(images: Sequence[Tensor], count: int, side: int) -> Tensor:
    picks = [(random.choice(images), *random.choices(range(180 - side), k=2)) for _ in range(count)]
    return torch.stack([x[top : top + side, left : left + side] for x, top, left in picks])


def mean_psnr(u: Tensor, x: Tensor) -> str:
    return f"{torchtv.psnr(u, x).mean():.2f}"


def plug_and_play(images: Sequence[Tensor], x: Tensor, steps: int) -> list[str]:
    net, A = torchtv.PlugAndPlay(Denoiser()), operators.PartialDCT((48, 48), 0.25)
    optimizer = torch.optim.Adam(net.parameters(), lr=5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = crops(images, 4, 48)
        optimizer.zero_grad()
        (net(A(batch), A) - batch).square().mean((1, 2)).add(5e-5).log().mean().backward()
        optimizer.step()
        schedule.step()
    A = operators.PartialDCT(x.shape[1:], 0.25, seed=1)
    with torch.no_grad():
        tv = torchtv.reconstruct(A(x), A, regularizer=NEUMANN, tol=5e-4)
        return [mean_psnr(u, x) for u in (tv, net(A(x), A))]


def learned_mask(images: Sequence[Tensor], x: Tensor, steps: int) -> list[str]:
    start = operators.variable_density_mask((64, 64), 0.15)
    scores, solver = (
        nn.Parameter(start.float()),
        torchtv.IADM(500, beta=16, tau=1.0, tol=0, max_iter=5),
    )
    optimizer = torch.optim.Adam([scores], lr=0.1)
    for _ in range(steps):
        batch = crops(images, 8, 64)
        A = operators.Fourier(operators.learned_mask(scores, 0.15, explore=True))
        optimizer.zero_grad()
        (solver(A(batch), A) - batch).abs().square().mean((1, 2)).log().mean().backward()
        optimizer.step()
    x, masks = x[:, :64, :64], (start, operators.learned_mask(scores.detach(), 0.15))
    return [
        mean_psnr(torchtv.reconstruct(A(x), A, noise=0), x) for A in map(operators.Fourier, masks)
    ]


def main(options: Options) -> None:
    training, held_out = split_images(options.path("bsd400"), 0.04, 180)
    x, rows = torch.stack(list(held_out)), []
    for name, recipe in {"Learned mask": learned_mask, "`PlugAndPlay`": plug_and_play}.items():
        random.seed(0)
        torch.manual_seed(0)
        started = time.process_time()
        scores = recipe(training, x, 300)
        rows.append([name, *scores, f"{time.process_time() - started:.0f} s"])
    print_table(["Mean PSNR in dB", "Before", "After", "CPU time"], rows)

"""Which ±1 patterns to show, for a quarter of a 32² image's readings, with `"iadm-general"`."""

import torch
from torch import Tensor, nn

import torchtv
from benchmarks.common import Options, print_table, with_noise
from torchtv import operators
from torchtv.datasets.crops import split_images

SIDE, COUNT, STEPS = 32, 256, 400
NOISE = (0.002, 0.02, 0.1)  # per reading, for patterns of norm 1, as Hadamard's are


class Camera(nn.Module):
    """Patterns for blocks of this side, and the network behind them. Its input is the scene."""

    def __init__(self, side: int, count: int, noise: float) -> None:
        super().__init__()
        self.side, self.noise, self.net = side, noise, torchtv.Unrolled.pretrained()
        self.scores = nn.Parameter(0.1 * operators.designed_patterns((side, side), count))

    @property
    def patterns(self) -> Tensor:
        return operators.learned_patterns(self.scores) / self.side

    def forward(self, scene: Tensor, _: object) -> Tensor:
        A = operators.Block(self.patterns, scene.shape[-2:], self.side)
        f = A(scene)
        return self.net(f + self.noise * torch.randn_like(f), A, noise=self.noise)


def train(
    camera: Camera, images: Tensor, side: int, size: int, steps: int, **options: object
) -> None:
    """On random crops, in batches of this `size`."""
    crops, A = images.unfold(1, side, 11).unfold(2, side, 11), operators.Identity((side, side))
    torch.manual_seed(0)
    places = zip(*[torch.randint(n, (steps, size)) for n in crops.shape[:3]])
    batches = [(crops[place], A, crops[place]) for place in places]
    torchtv.fit(camera, batches, steps=steps, progress=False, **options)


def main(options: Options) -> None:
    images, held_out = (
        torch.stack(list(x)) for x in split_images(options.path("bsd400"), 0.04, 165)
    )
    x, shape = held_out.unfold(1, SIDE, SIDE).unfold(2, SIDE, SIDE).flatten(0, 2), (SIDE, SIDE)
    camera = Camera(SIDE, COUNT, NOISE[1])
    camera.net.requires_grad_(False)

    def learned() -> operators.Operator:
        train(camera, images, SIDE, 8, STEPS)
        return operators.Dense(camera.patterns.detach(), shape)

    cases = {
        "Scrambled Hadamard": lambda: operators.Hadamard(shape, 0.25),
        "Hadamard, zigzag": lambda: operators.Hadamard(shape, 0.25, order="zigzag"),
        "Designed": lambda: operators.Dense(
            operators.designed_patterns(shape, COUNT) / SIDE, shape
        ),
        f"Learned for σ = {NOISE[1]}": learned,
    }

    def row(name: str) -> list[str]:
        A = cases[name]()
        with torch.no_grad():
            found = [camera.net(with_noise(A(x), s), A, noise=s) for s in NOISE]
        return [name, *(f"{torchtv.psnr(u, x, peak=1).mean():.2f}" for u in found)]

    print_table(
        ["Mean PSNR in dB", *(f"σ = {s:g}" for s in NOISE)], map(row, options.chosen(cases))
    )

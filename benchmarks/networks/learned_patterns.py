"""±1 patterns for 33 × 33 blocks, trained on BSD400 together with `"iadm-general"`; on Set11."""

import time

import torch

from benchmarks.common import Options, print_table
from benchmarks.networks.patterns import Camera, train
from benchmarks.networks.set11 import mean_psnr, padded, read_set11
from torchtv.datasets.crops import split_images
from torchtv.instruments.methods import Method

COUNTS, STEPS, RATE = {"10%": 109, "25%": 272}, 1000, 0.004


def main(options: Options) -> None:
    images = torch.stack(list(split_images(options.path("bsd400"), 0.04, 165)[0]))

    def row(name: str) -> list[str]:
        camera = Camera(33, COUNTS[name], 0.0)

        @torch.no_grad()
        def score() -> str:
            method, signs = {"": Method(network=camera.net.eval())}, camera.patterns
            return f"{mean_psnr(method, read_set11(options), lambda s: padded(signs, s), 0)[0]:.2f}"

        before, started = score(), time.perf_counter()
        train(camera, images, 66, 2, STEPS, lr=RATE)
        return [name, before, score(), f"{(time.perf_counter() - started) / 60:.0f} min"]

    print_table(
        ["Mean PSNR in dB", "Designed", "Trained", "Time"], map(row, options.chosen(COUNTS))
    )

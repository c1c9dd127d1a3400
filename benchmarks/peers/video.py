"""Coded video from moving photographs, beside GAP-TV (Yuan, 2016), the field's plain baseline."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchtv
from benchmarks.common import Options, photograph, print_table
from torchtv import operators

FRAMES, SIDE = 8, 128


def film(name: str, pan: float, speed: float) -> Tensor:
    """A photograph that pans, behind a disc of another that moves; both in pixels a frame."""
    scene, ball = photograph(256, name).numpy(), photograph(256, "coins").numpy()
    down, across = np.indices(scene.shape)
    disc = (np.hypot(down - 120, across - 100) < 28).astype(np.float32)
    frames = []
    for t in range(FRAMES):
        back = ndimage.shift(scene, (0.4 * pan * t, -pan * t), mode="reflect")
        front, cover = (ndimage.shift(x, (0, speed * t), order=1) for x in (ball, disc))
        frames.append((back + cover * (front - back))[56 : 56 + SIDE, 56 : 56 + SIDE])
    return torch.from_numpy(np.stack(frames)).clamp(0, 1)


def gap_tv(f: Tensor, A: operators.Snapshot, weight: float) -> Tensor:
    """Accelerated projections onto the data, each followed by five steps of TV in every frame."""
    x, target, energy = A.adjoint(f), f, A.masks.sum(0).clamp_min(1)
    for _ in range(80):
        seen = A(x)
        target = target + f - seen
        x = x + A.adjoint((target - seen) / energy)
        x = denoise_tv_chambolle(x.numpy(), weight, max_num_iter=5, channel_axis=0)
        x = torch.from_numpy(x)
    return x.clamp(0, 1)


def rows() -> Iterator[list[str]]:
    source = torch.Generator().manual_seed(0)
    A = operators.Snapshot(torch.rand(FRAMES, SIDE, SIDE, generator=source) < 0.5)
    for pan, speed in ((0, 1), (0, 6), (0.5, 2), (2, 4), (6, 8)):
        scores = []
        for name in ("camera", "astronaut", "coffee", "rocket"):
            f = A(x := film(name, pan, speed))
            rough = torchtv.reconstruct(f, A, bounds=(0, 1), regularizer=torchtv.video_tv())
            plain = torchtv.reconstruct(f, A, bounds=(0, 1), regularizer=torchtv.TV())
            films = [torchtv.reconstruct(f, A, bounds=(0, 1)), rough, plain]
            films += [gap_tv(f, A, weight) for weight in (0.03, 0.1, 0.3)]
            ours, first, plain, *gaps = (torchtv.psnr(u, x).mean() for u in films)
            scores.append([ours, first, plain, max(gaps)])
        yield [f"{pan}, {speed}", *(f"{score:.1f}" for score in torch.tensor(scores).mean(0))]


def main(options: Options) -> None:
    header = ["Pan, object", "`video_tv`", "Its first pass", "`TV()`", "GAP-TV at its best weight"]
    print_table(header, rows())

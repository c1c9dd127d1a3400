"""Line integrals along parallel, fan and cone beams by Joseph's method, and their exact adjoint.

A ray runs more nearly down or across a slice, so it crosses every row or column: the *lines*.
On each it interpolates linearly, and in a cone between two slices as well. Volumes are
(N, D, H, W) and sinograms (N, views, rows, cells); for single slices, D and rows are 1.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv.kernels.dispatch import Draw, Family

_CHUNK = 2**21  # samples along rays that the formula handles at once


class Beams(NamedTuple):
    """A scanner, with its detector scaled to where the axis is. Lengths are in pixels.

    With x = j − W//2 and y = H//2 − i, the detector runs along (cos θ, sin θ), and the source lies
    at (sin θ, −cos θ)/divergence.
    """

    shape: tuple[int, int, int]
    rows: int
    cells: int
    pitch: float = 1.0
    divergence: float = 0.0


class Rays(NamedTuple):
    """For one scan or one per sample, along dimension 0."""

    #: (scans, views, 3): cos θ, sin θ, and the cell on which the axis falls.
    views: Tensor
    #: (scans, views, cells, 6): 1 if the lines are rows; the place at the middle line and its
    #: change from line to line; the same for the magnification of heights; and the ray's length
    #: from line to line.
    paths: Tensor


def trace(beams: Beams, angles: Tensor, center: Tensor | float) -> Rays:
    """The rays for angles (scans, views)."""
    cos, sin = angles.cos()[..., None], angles.sin()[..., None]
    cells = torch.arange(beams.cells, dtype=angles.dtype, device=angles.device)
    offset, (_, height, width) = (cells - center) * beams.pitch, beams.shape
    lean = offset * beams.divergence
    # Through (down, across) at depth 0, changing by (falls, runs) per unit of depth.
    down, across, falls, runs = -offset * sin, offset * cos, -cos - lean * sin, lean * cos - sin
    by_rows = falls.abs() >= runs.abs()
    line, place = down.where(by_rows, across), across.where(by_rows, down)
    depth, drift = falls.where(by_rows, runs).reciprocal(), runs.where(by_rows, falls)
    slope, zoom = drift * depth, beams.divergence * depth
    place = place - line * slope + torch.where(by_rows, width // 2, height // 2)
    length = depth.abs() * (1 + lean.square()).sqrt()
    paths = torch.stack([by_rows.to(cos.dtype), place, slope, 1 - line * zoom, zoom, length], -1)
    return Rays(torch.cat([cos, sin, torch.zeros_like(cos) + center], -1), paths)


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    x, angles = draw(2, 3, side - 1, side), 6 * draw(1, 4)
    flat, cone = (
        Beams((1, side - 1, side), 1, side),
        Beams((3, side - 1, side), 4, side, 0.9, 0.4 / side),
    )
    cases = [
        (beams, trace(beams, angles, 0.45 * side), x[:, : beams.shape[0]]) for beams in (flat, cone)
    ]

    def call() -> Sequence[Tensor]:
        sinograms = [project(beams, x, *rays) for beams, rays, x in cases]
        pairs = zip(cases, sinograms)
        return *sinograms, *[back_project(beams, f, *rays) for (beams, rays, _), f in pairs]

    return call


family = Family(__name__, _example)


@family.primitive
def project(beams: Beams, x: Tensor, views: Tensor, paths: Tensor) -> Tensor:
    voxels, parts = pad(x, (1, 2) * 3).flatten(1), []
    for corners in _corners(beams, paths, x.shape[0]):
        values = (
            voxels.gather(1, index.flatten(1).expand(x.shape[0], -1)).unflatten(1, index.shape[1:])
            * weight
            for index, weight in corners
        )
        parts.append(sum(values, next(values)).sum(-1))
    return torch.cat(parts, 1)


@family.primitive
def back_project(beams: Beams, f: Tensor, views: Tensor, paths: Tensor) -> Tensor:
    depth, height, width = (size + 3 for size in beams.shape)
    voxels, first = f.new_zeros(f.shape[0], depth * height * width), 0
    for corners in _corners(beams, paths, f.shape[0]):
        count = corners[0][0].shape[1]
        part, first = f[:, first : first + count, ..., None], first + count
        for index, weight in corners:
            spread = (part * weight).flatten(1)
            voxels = voxels.scatter_add(1, index.flatten(1).expand(f.shape[0], -1), spread)
    return voxels.view(f.shape[0], depth, height, width)[:, 1:-2, 1:-2, 1:-2].contiguous()


def _corners(beams: Beams, paths: Tensor, samples: int) -> Iterator[list[tuple[Tensor, Tensor]]]:
    """A few views at a time, padded voxels and weights: (scans, views, rows, cells, lines)."""
    depth, height, width = beams.shape
    lines = torch.arange(max(height, width), device=paths.device)
    heights = (torch.arange(beams.rows, device=paths.device) - beams.rows // 2)[:, None, None]
    samples = max(samples, 1) if isinstance(samples, int) else 1  # `torch.export` may vary it
    count = max(1, _CHUNK // (samples * beams.rows * beams.cells * len(lines)))
    for part in paths.split(count, 1):
        by_rows, place, slope, zoom, zooming, length = part[:, :, None, :, None].unbind(-1)
        by_rows = by_rows > 0
        number, size = (torch.where(by_rows, *pair) for pair in ((height, width), (width, height)))
        line = lines - number // 2
        first = (lines.minimum(number) + 1) * torch.where(by_rows, width + 3, 1)
        stride = torch.where(by_rows, 1, width + 3)
        corners = [
            (first + i * stride, w * length) for i, w in _neighbours(place + line * slope, size)
        ]
        plane = (height + 3) * (width + 3)
        if depth == beams.rows == 1:
            yield [(index + plane, weight) for index, weight in corners]
            continue
        levels = _neighbours(depth // 2 + heights * (beams.pitch * (zoom + line * zooming)), depth)
        yield [(i + k * plane, w * share) for i, w in corners for k, share in levels]


def _neighbours(place: Tensor, size: Tensor | int) -> list[tuple[Tensor, Tensor]]:
    place = place.clamp_min(-1).clamp_max(size)
    below = place.detach().floor()
    return [(below.long() + 1, below + 1 - place), (below.long() + 2, place - below)]

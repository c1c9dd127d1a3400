"""Parallel-beam line integrals by Joseph's method, and their exact adjoint.

A pixel that lies at t on the detector gives max(0, 1 − |t − d|/m)/m of its value to cell d, where
m = max(|cos θ|, |sin θ|). That is linear interpolation along each row or column that a ray crosses.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.kernels.launch import Kernel, can_fuse_untracked, threads_for
from torchtv.kernels.simd import Reals, inlined, share

_CHUNK = 2**22  # pixels times views that the formula handles at once


class Beams(NamedTuple):
    """Pixel (i, j) lies at t = (j − W//2) cos θ − (i − H//2) sin θ + center on the detector."""

    angles: Tensor
    shape: tuple[int, ...]
    detectors: int
    center: float

    @property
    def margins(self) -> tuple[int, int]:
        """The spare cells on either side with which every pixel lands on the detector."""
        reach = int(sum([(size // 2) ** 2 for size in self.shape]) ** 0.5) + 3
        middle = int(self.center)
        return max(reach - middle, 0), max(middle + reach - self.detectors, 0)


def project(beams: Beams, x: Tensor) -> Tensor:
    """Real images (N, H, W) to sinograms (N, views, detectors)."""
    (before, after), views = beams.margins, len(beams.angles)
    cells = before + beams.detectors + after
    if can_fuse_untracked(x, beams.angles):
        f = x.new_zeros(len(x), views, cells)
        _project(threads_for(x.numel() * views), x, f, *_geometry(beams, x), cells)
    else:
        pixels, parts = x.flatten(1)[:, None], []
        for index, left, right in _footprints(beams, x):
            blank = x.new_zeros(len(x), len(index) * cells)
            index = (index + cells * torch.arange(len(index), device=x.device)[:, None]).flatten()
            part = blank.index_add(1, index, (pixels * left).flatten(1))
            parts.append(part.index_add(1, index + 1, (pixels * right).flatten(1)))
        f = torch.cat(parts, 1).unflatten(1, (views, cells))
    return f[..., before : before + beams.detectors].contiguous()


def back_project(beams: Beams, f: Tensor) -> Tensor:
    """The adjoint of `project`."""
    f, x = torch.nn.functional.pad(f, beams.margins), f.new_zeros(len(f), *beams.shape)
    if can_fuse_untracked(f, beams.angles):
        _back_project(threads_for(x.numel() * f.shape[1]), f, x, *_geometry(beams, x), f.shape[2])
        return x
    first = 0
    for index, left, right in _footprints(beams, f):
        views, first = f[:, first : first + len(index)], first + len(index)
        index = index.expand(len(f), -1, -1)
        spread = views.gather(2, index) * left + views.gather(2, index + 1) * right
        x = x + spread.sum(1).view(x.shape)
    return x


def _footprints(beams: Beams, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For some views at a time: each pixel's left cell, and its weights for that and the next."""
    down, across = (torch.arange(n, device=like.device) - n // 2 for n in beams.shape)
    count = max(1, _CHUNK // (len(down) * len(across) * max(len(like), 1)))
    for angles in beams.angles.to(like.dtype).split(count):
        cos, sin = angles.cos()[:, None], angles.sin()[:, None]
        t = (across * cos)[:, None] - (down * sin)[:, :, None]
        t = t.flatten(1) + (beams.center + beams.margins[0])
        index, inverse = t.detach().floor(), cos.abs().maximum(sin.abs()).reciprocal()
        left, right = ((1 - x * inverse).relu() * inverse for x in (t - index, index + 1 - t))
        yield index.long(), left, right


def _geometry(beams: Beams, x: Tensor) -> tuple[object, ...]:
    angles = beams.angles.double()
    return angles.cos(), angles.sin(), beams.center + beams.margins[0], len(angles), *x.shape


@inlined
def _weights(t: float, inverse: float) -> tuple[int, float, float]:
    cell = int(t)
    left = inverse - (t - cell) * inverse * inverse
    right = 2 * inverse - inverse * inverse - left
    return cell, left if left > 0 else 0.0, right if right > 0 else 0.0


@Kernel
def _project(
    part: int,
    parts: int,
    x: Reals,
    f: Reals,
    cosines: Reals,
    sines: Reals,
    center: float,
    views: int,
    samples: int,
    height: int,
    width: int,
    cells: int,
) -> None:
    # Ray by ray, since neighbouring pixels would wait for each other's writes to one cell.
    for task in share(samples * views, part, parts):
        image, row = x + task // views * height * width, f + task * cells
        along, over = float(cosines[task % views]), -float(sines[task % views])
        lines, length, pitch, stride = height, width, width, 1
        if along * along < over * over:
            along, over, lines, length, pitch, stride = over, along, width, height, 1, width
        slope = 1 / along
        inverse = slope if slope > 0 else -slope
        for line in range(lines):
            start = center + (line - lines // 2) * over - length // 2 * along
            pixels, end = image + line * pitch, start + (length - 1) * along
            first, last = int(start if start < end else end), int(end if start < end else start)
            for cell in range(first + 1, last + 1):
                position = (cell - start) * slope
                index = int(position)
                index = index if index < length - 2 else length - 2
                here, ahead = pixels[index * stride], pixels[(index + 1) * stride]
                row[cell] += inverse * (here + (position - index) * (ahead - here))
            # One more cell beyond either end sees the outermost pixel alone.
            low, high = (0, length - 1) if start < end else (length - 1, 0)
            row[first] += _weights(start + low * along, inverse)[1] * pixels[low * stride]
            row[last + 1] += _weights(start + high * along, inverse)[2] * pixels[high * stride]


@Kernel
def _back_project(
    part: int,
    parts: int,
    f: Reals,
    x: Reals,
    cosines: Reals,
    sines: Reals,
    center: float,
    views: int,
    samples: int,
    height: int,
    width: int,
    cells: int,
) -> None:
    for task in share(samples * height, part, parts):
        pixels = x + task * width
        for view in range(views):
            cos, sin = float(cosines[view]), float(sines[view])
            inverse = 1 / abs(cos if cos * cos >= sin * sin else sin)
            row = f + (task // height * views + view) * cells
            start = center - (task % height - height // 2) * sin - width // 2 * cos
            for j in range(width):
                cell, left, right = _weights(start + j * cos, inverse)
                pixels[j] += left * row[cell] + right * row[cell + 1]

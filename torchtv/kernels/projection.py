"""Parallel-beam line integrals by Joseph's method, and their exact adjoint.

A pixel that lies at t on the detector gives max(0, 1 − |t − d|/m)/m of its value to cell d, where
m = max(|cos θ|, |sin θ|). That is linear interpolation along each row or column that a ray crosses.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv.kernels.launch import Kernel, can_fuse_untracked, threads_for
from torchtv.kernels.simd import (
    LANES,
    Reals,
    Vector,
    counting,
    inlined,
    load,
    maximum,
    picked,
    share,
    store,
    truncated,
)

_CHUNK = 2**22  # pixels times views that the formula handles at once
_BORDER = 2 * LANES  # zeros on either side of a line, as far as a vector's window may reach


class Beams(NamedTuple):
    """Pixel (i, j) lies at t = (j − W//2) cos θ − (i − H//2) sin θ + center on the detector."""

    angles: Tensor
    shape: tuple[int, ...]
    detectors: int
    center: float

    @property
    def margins(self) -> tuple[int, int]:
        """The spare cells on either side with which every pixel lands on the detector."""
        reach = int(sum([(size // 2) ** 2 for size in self.shape]) ** 0.5) + _BORDER
        middle = int(self.center)
        return max(reach - middle, 0), max(middle + reach - self.detectors, 0)


def project(beams: Beams, x: Tensor) -> Tensor:
    """Real images (N, H, W) to sinograms (N, views, detectors)."""
    (before, after), views = beams.margins, len(beams.angles)
    cells = before + beams.detectors + after
    if can_fuse_untracked(x, beams.angles):
        f = x.new_zeros(len(x), views, cells)
        rows, columns = (pad(y, (_BORDER, _BORDER)) for y in (x, x.mT))
        _project(threads_for(x.numel() * views), rows, columns, f, *_geometry(beams, x), cells)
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
    f, x = pad(f, beams.margins), f.new_zeros(len(f), *beams.shape)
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
def _positions(at: Reals, first: float, slope: float) -> tuple[Reals, Vector, Vector]:
    """first + lane · slope ≥ 0, split into a window, whole offsets in it, and fractions."""
    least = int(first if slope > 0 else first + (LANES - 1) * slope)
    positions = counting(at) * slope + (first - least)
    offsets = truncated(positions)
    return at + least, offsets, positions - offsets


@Kernel
def _project(
    part: int,
    parts: int,
    rows: Reals,
    columns: Reals,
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
        along, over = float(cosines[task % views]), -float(sines[task % views])
        x, lines, length, view = rows, height, width, f + task * cells
        if along * along < over * over:
            along, over, x, lines, length = over, along, columns, width, height
        slope = 1 / along  # at most √2, so a vector's rays stay within one window
        for line in range(lines):
            pixels = x + (task // views * lines + line) * (length + 2 * _BORDER)
            start = center + (line - lines // 2) * over - length // 2 * along
            end = start + (length - 1) * along
            first, last = int(start if start < end else end), int(end if start < end else start)
            for cell in range(first, last + 2, LANES):
                at, offsets, fractions = _positions(pixels, _BORDER + (cell - start) * slope, slope)
                here = picked(at, offsets)
                here += fractions * (picked(at + 1, offsets) - here)
                store(view + cell, load(view + cell) + abs(slope) * here)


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
            for j in range(0, width, LANES):
                at, offsets, fractions = _positions(row, start + j * cos, cos)
                left = maximum(inverse - fractions * inverse**2, 0.0)
                right = maximum(inverse - (1 - fractions) * inverse**2, 0.0)
                spread = left * picked(at, offsets) + right * picked(at + 1, offsets)
                store(pixels + j, load(pixels + j, width - j) + spread, width - j)

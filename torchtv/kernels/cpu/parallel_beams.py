"""The projector for parallel beams whose cells are one pixel wide, a vector of rays at a time.

A pixel that lies at t on the detector gives max(0, 1 − |t − d|/m)/m of its value to cell d, where
m = max(|cos θ|, |sin θ|). That is the same as interpolating along each line that a ray crosses.
"""

from torch import Tensor
from torch.nn.functional import pad

from torchtv.kernels.cpu.runtime.launch import Kernel, threads_for
from torchtv.kernels.cpu.runtime.simd import (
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

_BORDER = 2 * LANES  # zeros on either side of a line, as far as a vector's window may reach


def project(x: Tensor, views: Tensor, cells: int) -> Tensor:
    """(N, H, W) to (N, views, cells)."""
    before, after = _margins(x.shape[1:], views, cells)
    f = x.new_zeros(len(x), views.shape[1], before + cells + after)
    rows, columns = (pad(y, (_BORDER, _BORDER)) for y in (x, x.mT))
    sizes = before, *views.shape[:2], *x.shape, f.shape[2]
    _project(threads_for(x.numel() * f.shape[1]), rows, columns, f, views, *sizes)
    return f[..., before : before + cells].contiguous()


def back_project(f: Tensor, views: Tensor, shape: tuple[int, ...]) -> Tensor:
    margins = _margins(shape, views, f.shape[2])
    f, x = pad(f, margins), f.new_zeros(len(f), *shape)
    sizes = margins[0], *views.shape[:2], *x.shape, f.shape[2]
    _back_project(threads_for(x.numel() * f.shape[1]), f, x, views, *sizes)
    return x


def _margins(shape: tuple[int, ...], views: Tensor, cells: int) -> tuple[int, int]:
    """The spare cells on either side with which every pixel lands on the detector."""
    reach, middle = int(sum([(n // 2) ** 2 for n in shape]) ** 0.5) + _BORDER, int(views[0, 0, 2])
    return max(reach - middle, 0), max(middle + reach - cells, 0)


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
    table: Reals,
    margin: int,
    scans: int,
    views: int,
    samples: int,
    height: int,
    width: int,
    cells: int,
) -> None:
    # Ray by ray, since neighbouring pixels would wait for each other's writes to one cell.
    for task in share(samples * views, part, parts):
        entry = table + 3 * (task % (scans * views))
        along, over, center = float(entry[0]), -float(entry[1]), float(entry[2]) + margin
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
    table: Reals,
    margin: int,
    scans: int,
    views: int,
    samples: int,
    height: int,
    width: int,
    cells: int,
) -> None:
    for task in share(samples * height, part, parts):
        pixels = x + task * width
        for view in range(views):
            entry = table + 3 * (task // height % scans * views + view)
            cos, sin, center = float(entry[0]), float(entry[1]), float(entry[2]) + margin
            inverse = 1 / abs(cos if cos * cos >= sin * sin else sin)
            row = f + (task // height * views + view) * cells
            start = center - (task % height - height // 2) * sin - width // 2 * cos
            for j in range(0, width, LANES):
                at, offsets, fractions = _positions(row, start + j * cos, cos)
                left = maximum(inverse - fractions * inverse**2, 0.0)
                right = maximum(inverse - (1 - fractions) * inverse**2, 0.0)
                spread = left * picked(at, offsets) + right * picked(at + 1, offsets)
                store(pixels + j, load(pixels + j, width - j) + spread, width - j)

"""The projector. Its adjoint gathers too: each voxel finds the rays that pass it."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.projection import Beams
from torchtv.kernels.triton.launch import BLOCK, blocks, launch
from torchtv.kernels.triton.stencil import locate


def project(beams: Beams, x: Tensor, views: Tensor, paths: Tensor) -> Tensor:
    f = x.new_empty(len(x), views.shape[1], beams.rows, beams.cells)
    sizes = *views.shape[:2], beams.rows, beams.cells, *beams.shape
    constants = {"FLAT": beams.shape[0] == beams.rows == 1, "BLOCK": BLOCK}
    launch(
        _project, len(x) * blocks(f[0].numel()), [x, paths], [f], beams.pitch, *sizes, **constants
    )
    return f


def back_project(beams: Beams, f: Tensor, views: Tensor, paths: Tensor) -> Tensor:
    x = f.new_empty(len(f), *beams.shape)
    sizes = *views.shape[:2], beams.rows, beams.cells, *beams.shape
    # How many cells and rows one voxel's neighbours can lie from it, where the beam is narrowest.
    lean = math.hypot(*(size // 2 + 1 for size in beams.shape[1:])) * beams.divergence
    rows = 1 / (beams.pitch * (1 - lean))
    reach = (
        min(math.ceil(rows / math.sqrt(1 - lean**2)), beams.cells),
        min(math.ceil(rows), beams.rows),
    )
    numbers = beams.pitch, beams.divergence, *reach, *sizes
    constants = {"FLAT": beams.shape[0] == beams.rows == 1, "BLOCK": BLOCK}
    launch(
        _back_project, len(f) * blocks(x[0].numel()), [f, views, paths], [x], *numbers, **constants
    )
    return x


@triton.jit
def _tent(distance):
    return tl.maximum(1 - tl.abs(distance), 0)


@triton.jit
def _project(
    x,
    paths,
    f,
    pitch: tl.float64,
    scans,
    views,
    rows,
    cells,
    depth,
    height,
    width,
    FLAT: tl.constexpr,
    BLOCK: tl.constexpr,
):
    sample, start, i, live = locate(1, views * rows * cells, BLOCK)
    path = paths + 6 * ((sample % scans * views + i // (rows * cells)) * cells + i % cells)
    by_rows, middle, slope = (
        tl.load(path, live, 0) > 0,
        tl.load(path + 1, live, 0),
        tl.load(path + 2, live, 0),
    )
    zoom, zooming = tl.load(path + 3, live, 0), tl.load(path + 4, live, 0)
    lines, size = tl.where(by_rows, height, width), tl.where(by_rows, width, height)
    rise = (i // cells % rows - rows // 2) * tl.full(i.shape, pitch, slope.dtype)
    x += sample * depth * height * width
    total = tl.zeros_like(slope)
    for line in range(tl.maximum(height, width)):
        place = middle + (line - lines // 2) * slope
        level = depth // 2 + rise * (zoom + (line - lines // 2) * zooming)
        for side in tl.static_range(2):
            j = tl.floor(place).to(tl.int32) + side
            inside = live & (line < lines) & (j >= 0) & (j < size)
            pixel = tl.where(by_rows, line * width + j, j * width + line)
            for upper in tl.static_range(1 if FLAT else 2):
                k = tl.floor(level).to(tl.int32) + upper
                plane = k.to(tl.int64) * height * width
                voxel = tl.load(x + plane + pixel, inside & (k >= 0) & (k < depth), 0)
                total += voxel * _tent(place - j) * _tent(level - k)
    tl.store(f + start + i, total * tl.load(path + 5, live, 0), live)


@triton.jit
def _back_project(
    f,
    table,
    paths,
    x,
    pitch: tl.float64,
    divergence: tl.float64,
    reach,
    row_reach,
    scans,
    views,
    rows,
    cells,
    depth,
    height,
    width,
    FLAT: tl.constexpr,
    BLOCK: tl.constexpr,
):
    sample, start, i, live = locate(1, depth * height * width, BLOCK)
    total = tl.zeros(i.shape, x.dtype.element_ty)
    spacing, lean = tl.full(i.shape, pitch, total.dtype), tl.full(i.shape, divergence, total.dtype)
    row_of, column_of, z = i // width % height, i % width, i // (height * width) - depth // 2
    down, across = row_of - height // 2, column_of - width // 2
    for view in range(views):
        entry = sample % scans * views + view
        cos, sin = tl.load(table + 3 * entry), tl.load(table + 3 * entry + 1)
        spread = spacing * (1 - lean * (down * cos + across * sin))
        place = (across * cos - down * sin) / spread + tl.load(table + 3 * entry + 2)
        first = tl.maximum(tl.floor(place).to(tl.int32) + 1 - reach, 0)
        for offset in range(2 * reach):
            cell = first + offset
            seen = live & (cell < cells)
            path = paths + 6 * (entry * cells + cell)
            by_rows = tl.load(path, seen, 0) > 0
            line = tl.where(by_rows, down, across)
            passes = tl.load(path + 1, seen, 0) + line * tl.load(path + 2, seen, 0)
            weight = _tent(passes - tl.where(by_rows, column_of, row_of)) * tl.load(
                path + 5, seen, 0
            )
            column = f + (sample * views + view) * rows * cells + cell
            if FLAT:
                total += weight * tl.load(column, seen, 0)
            else:
                rise = spacing * (tl.load(path + 3, seen, 1) + line * tl.load(path + 4, seen, 0))
                seen = seen & (weight > 0)
                lowest = (
                    tl.floor(z / tl.where(seen, rise, 1)).to(tl.int32) + rows // 2 + 1 - row_reach
                )
                for step in range(2 * row_reach):
                    row = tl.maximum(lowest, 0) + step
                    value = tl.load(column + row * cells, seen & (row < rows), 0)
                    total += weight * _tent((row - rows // 2) * rise - z) * value
    tl.store(x + start + i, total, live)

"""The projector. The volume is held twice, by rows and by columns, with depth last."""

from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.checks import all_finite
from torchtv.kernels.cpu import parallel_beams
from torchtv.kernels.cpu.runtime.launch import Kernel, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    WINDOW,
    Constant,
    Reals,
    Vector,
    copy,
    counting,
    filled,
    inlined,
    load,
    maximum,
    minimum,
    picked,
    share,
    store,
    truncated,
)
from torchtv.kernels.projection import Beams

_AXES = ((0, 2, 3, 1), (0, 3, 2, 1))  # of (N, D, H, W), with the lines first


def project(beams: Beams, x: Tensor, views: Tensor, paths: Tensor) -> Any:
    if not all_finite(views):  # the loops index with them
        return NotImplemented
    if _is_parallel(beams):
        return parallel_beams.project(x[:, 0], views, beams.cells)[:, :, None]
    f = x.new_zeros(len(x), views.shape[1], beams.cells, beams.rows)
    margins = (0, 0) if _is_flat(beams) else (1, 1)
    _run(beams, [pad(x.permute(axes), (*margins, 1, 1)) for axes in _AXES], f, paths, False)
    return f.mT.contiguous()


def back_project(beams: Beams, f: Tensor, views: Tensor, paths: Tensor) -> Any:
    if not all_finite(views):
        return NotImplemented
    if _is_parallel(beams):
        return parallel_beams.back_project(f[:, :, 0], views, beams.shape[1:])[:, None]
    (depth, height, width), margin = beams.shape, 0 if _is_flat(beams) else 1
    sizes = (height, width + 2), (width, height + 2)
    rows, columns = (f.new_zeros(len(f), *size, depth + 2 * margin) for size in sizes)
    _run(beams, [rows, columns], f.mT, paths, True)
    x = rows[:, :, 1:-1] + columns[:, :, 1:-1].transpose(1, 2)
    return x[..., margin : margin + depth].permute(0, 3, 1, 2).contiguous()


def _is_flat(beams: Beams) -> bool:
    return beams.shape[0] == beams.rows == 1


def _is_parallel(beams: Beams) -> bool:
    return _is_flat(beams) and beams.pitch == 1 and beams.divergence == 0


def _run(beams: Beams, copies: list[Tensor], f: Tensor, paths: Tensor, adjoint: bool) -> None:
    threads = threads_for(f.numel() * beams.shape[1])
    spare = f.new_zeros(threads, beams.shape[0] + 2 * beams.rows + 2 * WINDOW)
    sizes = len(f), len(paths), paths.shape[1] * beams.cells, beams.rows, *beams.shape
    _rays(threads, *copies, f, paths, spare, beams.pitch, *sizes, _is_flat(beams), adjoint)


@inlined
def _to_cells(pillar: Reals, cells: Reals, lowest: float, rise: float, rows: int, top: int) -> None:
    """Interpolate at the levels lowest + row · rise; the pillar is 0 at 0 and from `top` on."""
    lanes, first = _lanes(rise), int(-lowest / rise) + 1 if lowest < 0 else 0
    end = int((top - lowest) / rise) + 1
    end = end if end < rows else rows
    for row in range(first, end, lanes):
        least = int(lowest + row * rise)
        levels = minimum(counting(pillar) * rise + (lowest + row * rise - least), WINDOW - 1.0)
        offsets, count = truncated(levels), lanes if lanes < end - row else end - row
        here = picked(pillar + least, offsets)
        here += (levels - offsets) * (picked(pillar + least + 1, offsets) - here)
        store(cells + row, load(cells + row, count) + here, count)


@inlined
def _from_cells(cells: Reals, lowest: float, rise: float, rows: int, level: int) -> Vector:
    """The adjoint, for `_lanes(1 / rise)` levels from this one. As many zeros follow the cells."""
    run, below = 1 / rise, level - lowest
    least = int((below - 1) * run + 1) if below > 1 else 0
    least = least if least < rows else rows
    offsets = (counting(cells) + (below - 1)) * run + (1.0 - least)
    offsets = truncated(minimum(maximum(offsets, 0.0), WINDOW - 1.0))
    gaps, found = offsets * rise + (least * rise - below) - counting(cells), filled(cells, 0.0)
    for tap in range(int(2 * run) + 1 if 2 * run < rows else rows):
        weights = maximum(minimum(1.0 + gaps, 1.0 - gaps), 0.0)
        found, gaps = found + weights * picked(cells + least + tap, offsets), gaps + rise
    return found


@inlined
def _lanes(step: float) -> int:
    """How many places of this spacing fit into one window."""
    return LANES if (LANES - 1) * step < WINDOW - 2 else int((WINDOW - 2) / step) + 1


@Kernel
def _rays(
    part: int,
    parts: int,
    by_rows: Reals,
    by_columns: Reals,
    f: Reals,
    paths: Reals,
    spare: Reals,
    pitch: float,
    samples: int,
    scans: int,
    rays: int,
    rows: int,
    depth: int,
    height: int,
    width: int,
    flat: Constant,
    adjoint: Constant,
) -> None:
    """Threads share what they write: the rays, or for the adjoint the lines.

    In a cone, a thread's `own` row holds the pillar of voxels that a column of the detector
    crosses, or for the adjoint that column.
    """
    tall, own = 1 if flat else depth + 2, spare + part * (depth + 2 * rows + 2 * WINDOW)
    for ray in share(samples * rays, 0 if adjoint else part, 1 if adjoint else parts):
        path, cells = paths + 6 * (ray % (scans * rays)), f + ray * rows
        x, lines, size = (by_rows, height, width) if path[0] > 0 else (by_columns, width, height)
        start, slope, length = float(path[1]) + 1, float(path[2]), path[5]
        value = cells[0] * length if adjoint else 0.0
        if adjoint and not flat:
            copy(cells, own, rows)
        for line in share(lines, part if adjoint else 0, parts if adjoint else 1):
            place = start + (line - lines // 2) * slope
            if not 0 < place < size + 1:
                continue
            left = x + ((ray // rays * lines + line) * (size + 2) + int(place)) * tall
            right, fraction = left + tall, place - int(place)
            if flat and adjoint:
                left[0] += value - fraction * value
                right[0] += fraction * value
            elif flat:
                value += left[0] + fraction * (right[0] - left[0])
            else:
                rise = pitch * (path[3] + (line - lines // 2) * path[4])
                lowest = depth // 2 + 1 - rows // 2 * rise
                near, far = length * (1 - fraction), length * fraction
                lanes = _lanes(1 / rise) if adjoint else LANES
                for k in range(1, depth + 1, lanes):
                    count = lanes if lanes < depth + 1 - k else depth + 1 - k
                    here, there = load(left + k, count), load(right + k, count)
                    if adjoint:
                        spread = _from_cells(own, lowest, rise, rows, k)
                        store(left + k, here + near * spread, count)
                        store(right + k, there + far * spread, count)
                    else:
                        store(own + k, near * here + far * there)
                if not adjoint:
                    _to_cells(own, cells, lowest, rise, rows, depth + 1)
        if flat and not adjoint:
            cells[0] = value * length

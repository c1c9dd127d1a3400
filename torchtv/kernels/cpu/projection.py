"""The projector. The volume is held twice, by rows and by columns, with depth last."""

from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.checks import all_finite
from torchtv.kernels.cpu import parallel_beams
from torchtv.kernels.cpu.runtime.launch import Kernel, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Constant,
    Reals,
    filled,
    inlined,
    load,
    share,
    store,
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
    spare = f.new_zeros(threads, beams.shape[0] + 2 + LANES)
    sizes = len(f), len(paths), paths.shape[1] * beams.cells, beams.rows, *beams.shape
    _rays(threads, *copies, f, paths, spare, beams.pitch, *sizes, _is_flat(beams), adjoint)


@inlined
def _pillar(
    left: Reals,
    right: Reals,
    fraction: float,
    length: float,
    pillar: Reals,
    cells: Reals,
    rise: float,
    rows: int,
    depth: int,
    adjoint: int,
) -> None:
    """A column of the detector, where it crosses a line between two columns of voxels."""
    tall, near, far = depth + 2, length * (1 - fraction), length * fraction
    for k in range(0, tall, LANES):
        blend = near * load(left + k, tall - k) + far * load(right + k, tall - k)
        store(pillar + k, filled(left, 0.0) if adjoint else blend)
    lowest = depth // 2 + 1 - rows // 2 * rise
    for row in range(rows):
        level = lowest + row * rise
        if 0 < level < depth + 1:
            at, upper = pillar + int(level), level - int(level)
            if adjoint:
                at[0] += cells[row] - upper * cells[row]
                at[1] += upper * cells[row]
            else:
                cells[row] += at[0] + upper * (at[1] - at[0])
    for k in range(0, tall if adjoint else 0, LANES):
        store(left + k, load(left + k, tall - k) + near * load(pillar + k), tall - k)
        store(right + k, load(right + k, tall - k) + far * load(pillar + k), tall - k)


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
    """Threads share what they write: the rays, or for the adjoint the lines."""
    tall, pillar = 1 if flat else depth + 2, spare + part * (depth + 2 + LANES)
    for ray in share(samples * rays, 0 if adjoint else part, 1 if adjoint else parts):
        path, cells = paths + 6 * (ray % (scans * rays)), f + ray * rows
        x, lines, size = (by_rows, height, width) if path[0] > 0 else (by_columns, width, height)
        start, slope, length = float(path[1]) + 1, float(path[2]), path[5]
        value = cells[0] * length if adjoint else 0.0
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
                _pillar(left, right, fraction, length, pillar, cells, rise, rows, depth, adjoint)
        if flat and not adjoint:
            cells[0] = value * length

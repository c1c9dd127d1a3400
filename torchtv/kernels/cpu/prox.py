"""The steps of the proximal map, band by band.

The kernel takes all steps on one band of the image while that is in the cache. What is wrong at
a band's cut edge spreads by one row a step, so it carries that many more rows, and drops them.
"""

import functools
import math

from torch import Tensor

from torchtv.kernels.cpu.runtime.launch import Kernel, scratch, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Constant,
    Factors,
    Reals,
    Sizes,
    copy,
    filled,
    inlined,
    load,
    maximum,
    minimum,
    rsqrt,
    share,
    store,
)
from torchtv.kernels.cpu.stencil import geometry
from torchtv.kernels.grid import TINY, Grid
from torchtv.kernels.prox import DECAY, STEP, Bounds, limits

_BAND_BYTES = 2**19  # a core's second-level cache
_ROWS_PER_STEP = 10  # the least height of a band, so that its extra rows add at most a fifth
_STEPS_PER_PASS = 4  # in the cache, they cost what one pass of another kernel does


def prox(
    grid: Grid,
    v: Tensor,
    lam: Tensor,
    tau: Tensor,
    steps: int,
    weight: Tensor | None,
    box: Bounds,
    u: Tensor | None = None,
    done: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    threads = threads_for(v.numel() * steps // _STEPS_PER_PASS)
    size, numbers = _plan(grid, v.shape, v.itemsize, steps, weight is not None, box, threads)
    results, sizes = (v.new_empty(*v.shape), v.new_empty(*lam.shape)), geometry(grid, v.shape)
    inputs = v, u, lam, weight, tau, done
    _bands(threads, *inputs, *results, scratch(v, size), *numbers, u is not None, *sizes)
    return results


@functools.lru_cache(256)
def _plan(
    grid: Grid,
    shape: tuple[int, ...],
    itemsize: int,
    steps: int,
    weighted: bool,
    box: Bounds,
    threads: int,
) -> tuple[int, tuple[float, ...]]:
    """The size of the work space, and the loop's arguments from `length` to `weighted`."""
    samples, planes, *image = shape
    outer, *inner = image if len(image) > 1 else (1, *image)
    joined = planes if grid.coupled else 1
    arrays = (2 + len(image)) * joined + weighted
    pitch, halo = math.prod([size + 1 for size in inner]), steps + 1
    bands = -(-outer // max(_BAND_BYTES // (arrays * pitch * itemsize), _ROWS_PER_STEP * halo))
    if samples * planes // joined < threads:
        bands += -bands % threads
    band = -(-outer // bands)
    if 2 * halo >= outer - band:
        band, halo = outer, 0
    length = ((band + 2 * halo + 2) * pitch // LANES + 4) * LANES
    numbers = (
        length,
        band,
        halo,
        steps,
        *limits(box),
        STEP / grid.squared_norm,
        box is not None,
        weighted,
    )
    return threads * arrays * length, numbers


@inlined
def _transfer(
    image: Reals, tile: Reals, first: int, count: int, extent: Sizes, pitch: int, inward: bool
) -> None:
    """Copy `count` slices, from `first` on and around the edge, between an image and a tile."""
    outer, middle, width = extent
    index = first % outer
    for slice_ in range(count):
        for row in range(middle):
            there, here = image + (index * middle + row) * width, tile + slice_ * pitch
            here = here + row * (width + 1)
            copy(there if inward else here, here if inward else there, width)
        index = index + 1 if index + 1 < outer else 0


@inlined
def _fill_ghosts(
    x: Reals, axis: int, extent: Sizes, pitch: int, ghost: int, source: int, keep: bool
) -> None:
    """Along the outer, middle or last axis, copy the layer `source` to the layer `ghost`."""
    slices, width = extent[0], extent[2]
    if axis == 2:
        for row in range(slices * pitch // (width + 1)):
            x[row * (width + 1) + ghost] = x[row * (width + 1) + source] if keep else 0
        return
    stride = pitch if axis == 0 else width + 1
    for block in range(1 if axis == 0 else slices):
        for i in range(0, stride, LANES):
            value = load(x + (block * pitch + source * stride + i), stride - i if keep else 0)
            store(x + (block * pitch + ghost * stride + i), value, stride - i)


@Kernel
def _bands(
    part: int,
    parts: int,
    v: Reals,
    u_in: Reals,
    lam: Reals,
    weight: Reals,
    taus: Reals,
    done: Reals,
    u_out: Reals,
    lam_out: Reals,
    space: Reals,
    length: int,
    band: int,
    halo: int,
    steps: int,
    lower: float,
    upper: float,
    step: float,
    bounded: Constant,
    weighted: Constant,
    accelerated: Constant,
    samples: int,
    planes: int,
    shape: Sizes,
    factors: Factors,
    neumann: int,
    axes: Constant,
    joined: Constant,
    together: Constant,
) -> None:
    # A tile has a spare *ghost* layer after each axis, so that its loops are flat and know no edge.
    outer, middle, width = shape if axes == 3 else (shape[1], 1, shape[2])
    pitch = (width + 1) * (middle + 1 if axes == 3 else 1)
    strides = (pitch if axes > 1 else 1, width + 1 if axes == 3 else 1, 1)
    scales = (factors[3 - axes], factors[1 if axes == 3 else 2], factors[2])
    whole, pixels = (outer, middle, width), outer * middle * width
    arrays, bands = (2 + axes) * joined + weighted, (outer + band - 1) // band
    groups = samples * planes // joined
    v_tile = space + (part * arrays * length + (pitch + LANES - 1) // LANES * LANES)
    u_tile, lam_tile = v_tile + joined * length, v_tile + 2 * joined * length
    weight_tile = lam_tile + axes * joined * length

    for task in share(groups * bands, part, parts):
        group, top = task // bands, task % bands * band
        bottom, sample = top + band if top + band < outer else outer, group * joined // planes
        first, last = top - halo, bottom + halo
        if neumann:
            first, last = first if first > 0 else 0, last if last < outer else outer
        if top >= bottom:
            continue
        extent, size = (last - first, middle, width), (last - first) * pitch
        tau = taus[sample]
        for array in range(arrays):
            axis, plane = array // joined - 2, group * joined + array % joined
            source = (v if axis == -2 else u_in) + plane * pixels
            if axis >= 0:
                source = lam + (axis * groups * joined + plane) * pixels
            if axis == axes:
                source = weight + sample * pixels
            if accelerated or axis != -1:
                _transfer(source, v_tile + array * length, first, last - first, whole, pitch, True)

        for half in range(accelerated, 2 * steps + 1):
            primal = half % 2 == 0
            theta = DECAY / (DECAY + done[sample] + (half - 1) // 2) if accelerated else 1.0
            sigma = step / tau * (2 / theta - 1)
            for array in range(axes * joined):
                axis = array // joined
                axis = 2 if axis == axes - 1 else axis
                end = extent[axis]
                x = lam_tile + array * length if primal else u_tile + array % joined * length
                ghost, layer = (-1, end - 1) if primal else (end, end - 1 if neumann else 0)
                _fill_ghosts(x, axis, extent, pitch, ghost, layer, not (primal and neumann))
            if primal:
                for plane in range(joined):
                    for i in range(plane * length, plane * length + size, LANES):
                        u = load(v_tile + i)
                        for axis in range(axes):
                            at = lam_tile + (axis * joined * length + i)
                            u -= (tau * scales[axis]) * (load(at + -strides[axis]) - load(at))
                        if accelerated:
                            u = load(u_tile + i) + theta * (u - load(u_tile + i))
                        store(u_tile + i, minimum(maximum(u, lower), upper) if bounded else u)
                continue
            for i in range(0, size, LANES):
                for lead in range(0, axes, together):
                    squares = filled(v, TINY)
                    for axis in range(lead, lead + together):
                        for plane in range(joined):
                            at = u_tile + (plane * length + i)
                            moved = load(lam_tile + ((axis * joined + plane) * length + i))
                            moved += (sigma * scales[axis]) * (load(at + strides[axis]) - load(at))
                            squares += moved * moved
                    kept = rsqrt(squares)
                    kept = minimum(kept * load(weight_tile + i) if weighted else kept, 1.0)
                    for axis in range(lead, lead + together):
                        for plane in range(joined):
                            at = u_tile + (plane * length + i)
                            to = lam_tile + ((axis * joined + plane) * length + i)
                            moved = load(to)
                            moved += (sigma * scales[axis]) * (load(at + strides[axis]) - load(at))
                            store(to, moved * kept)

        for array in range((1 + axes) * joined):
            axis, plane = array // joined - 1, group * joined + array % joined
            target = u_out + plane * pixels
            if axis >= 0:
                target = lam_out + (axis * groups * joined + plane) * pixels
            source = u_tile + (array * length + (top - first) * pitch)
            _transfer(target, source, top, bottom - top, whole, pitch, False)

"""The steps of the proximal map, one to a launch. Each finds u again where it needs it."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.grid import TINY, Grid
from torchtv.kernels.prox import STEP, Bounds
from torchtv.kernels.triton.launch import launch
from torchtv.kernels.triton.stencil import (
    adjoint_difference,
    geometry,
    locate,
    locate_tile,
    neighbour,
)

_TINY = tl.constexpr(TINY)


def prox(
    grid: Grid, v: Tensor, lam: Tensor, tau: Tensor, steps: int, weight: Tensor | None, box: Bounds
) -> tuple[Tensor, Tensor]:
    lower, upper = box or (None, None)
    limits = -math.inf if lower is None else lower, math.inf if upper is None else upper
    v, (programs, sizes, constants) = v.contiguous(), geometry(grid, v)
    for _ in range(steps):
        old, lam = lam, v.new_empty(*lam.shape)
        inputs = [v, old, tau, weight]
        launch(
            _step,
            programs,
            inputs,
            [lam],
            *limits,
            *sizes,
            **constants,
            STEP=STEP / grid.squared_norm,
        )
    u, (programs, sizes, constants) = v.new_empty(*v.shape), geometry(grid, v, joined=False)
    launch(_image, programs, [v, lam, tau], [u], *limits, *sizes, **constants)
    return u, lam


@triton.jit
def _primal(v, lam, tau, lower, upper, stack, i, live, depth, height, width, FACTORS: tl.constexpr):
    u = tl.load(v + i, live, 0) - tau * adjoint_difference(
        lam, stack, i, live, depth, height, width, FACTORS
    )
    low, high = tl.full(u.shape, lower, u.dtype), tl.full(u.shape, upper, u.dtype)
    return tl.where(u < low, low, tl.where(u > high, high, u))  # NaN stays


@triton.jit
def _step(
    v,
    lam,
    taus,
    weight,
    out,
    lower: tl.float64,
    upper: tl.float64,
    samples,
    planes,
    depth,
    height,
    width,
    FACTORS: tl.constexpr,
    JOINED: tl.constexpr,
    PLANES: tl.constexpr,
    BLOCK: tl.constexpr,
    NEUMANN: tl.constexpr,
    TOGETHER: tl.constexpr,
    STEP: tl.constexpr,
):
    pixels = depth * height * width
    sample, start, i, live = locate_tile(planes, pixels, JOINED, PLANES, BLOCK)
    stack, tau = tl.cast(samples, tl.int64) * planes * pixels, tl.load(taus + sample)
    radius = tl.full(i.shape, 1, tau.dtype)
    if weight is not None:
        radius = tl.load(weight + sample * pixels + i, i < pixels, 0)
    u = _primal(
        v + start, lam + start, tau, lower, upper, stack, i, live, depth, height, width, FACTORS
    )
    for lead in tl.static_range(0, len(FACTORS), TOGETHER):
        squares, axes = tl.full(live.shape, 0, tau.dtype), ()
        for axis in tl.static_range(lead, lead + TOGETHER):
            j, wraps = neighbour(i, depth, height, width, len(FACTORS) - 1 - axis, 1)
            ahead = _primal(
                v + start,
                lam + start,
                tau,
                lower,
                upper,
                stack,
                j,
                live,
                depth,
                height,
                width,
                FACTORS,
            )
            at = axis * stack + start + i
            moved = tl.load(lam + at, live, 0) + (ahead - u) * (STEP * FACTORS[axis]) / tau
            moved = tl.where(wraps & NEUMANN, 0, moved)
            squares += moved * moved
            axes += ((at, moved),)  # type: ignore[assignment]
        kept = tl.minimum(radius * tl.rsqrt(tl.sum(squares, 0, keep_dims=True) + _TINY), 1)
        for k in tl.static_range(TOGETHER):
            tl.store(out + axes[k][0], axes[k][1] * kept, live)


@triton.jit
def _image(
    v,
    lam,
    taus,
    out,
    lower: tl.float64,
    upper: tl.float64,
    samples,
    planes,
    depth,
    height,
    width,
    FACTORS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    pixels = depth * height * width
    sample, start, i, live = locate(planes, pixels, BLOCK)
    stack, tau = tl.cast(samples, tl.int64) * planes * pixels, tl.load(taus + sample)
    u = _primal(
        v + start, lam + start, tau, lower, upper, stack, i, live, depth, height, width, FACTORS
    )
    tl.store(out + start + i, u, live)

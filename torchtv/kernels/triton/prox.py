"""The steps of the proximal map, one to a launch. Each finds u again where it needs it."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.grid import TINY, Grid
from torchtv.kernels.prox import STEP, Bounds
from torchtv.kernels.triton.launch import launch
from torchtv.kernels.triton.stencil import adjoint_difference, geometry, locate, neighbour

_TINY = tl.constexpr(TINY)


def prox(
    grid: Grid, v: Tensor, lam: Tensor, tau: Tensor, steps: int, weight: Tensor | None, box: Bounds
) -> tuple[Tensor, Tensor]:
    lower, upper = box or (None, None)
    limits = -math.inf if lower is None else lower, math.inf if upper is None else upper
    v, (programs, sizes, constants) = v.contiguous(), geometry(grid, v)
    for _ in range(steps):
        old, lam = lam, v.new_empty(lam.shape)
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
    u, (programs, sizes, constants) = v.new_empty(v.shape), geometry(grid, v, joined=False)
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
    BLOCK: tl.constexpr,
    NEUMANN: tl.constexpr,
    TOGETHER: tl.constexpr,
    STEP: tl.constexpr,
):
    pixels = depth * height * width
    sample, start, i, live = locate(planes, pixels, JOINED, BLOCK)
    stack, tau = tl.cast(samples, tl.int64) * planes * pixels, tl.load(taus + sample)
    radius = tl.full(i.shape, 1, tau.dtype)
    if weight is not None:
        radius = tl.load(weight + sample * pixels + i, live, 0)
    for lead in tl.static_range(0, len(FACTORS), TOGETHER):
        squares = tl.full(i.shape, _TINY, tau.dtype)
        for storing in tl.static_range(2):  # first the norm, and then the projection
            for plane in range(JOINED):
                here = start + plane * tl.cast(pixels, tl.int64)
                u = _primal(
                    v + here,
                    lam + here,
                    tau,
                    lower,
                    upper,
                    stack,
                    i,
                    live,
                    depth,
                    height,
                    width,
                    FACTORS,
                )
                for axis in tl.static_range(lead, lead + TOGETHER):
                    j, wraps = neighbour(i, depth, height, width, len(FACTORS) - 1 - axis, 1)
                    ahead = _primal(
                        v + here,
                        lam + here,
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
                    at = axis * stack + here + i
                    moved = tl.load(lam + at, live, 0) + (ahead - u) * (STEP * FACTORS[axis]) / tau
                    moved = tl.where(wraps & NEUMANN, 0, moved)
                    if storing:
                        tl.store(out + at, moved * tl.minimum(radius * tl.rsqrt(squares), 1), live)
                    else:
                        squares += moved * moved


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
    JOINED: tl.constexpr,
    BLOCK: tl.constexpr,
):
    pixels = depth * height * width
    sample, start, i, live = locate(planes, pixels, JOINED, BLOCK)
    stack, tau = tl.cast(samples, tl.int64) * planes * pixels, tl.load(taus + sample)
    u = _primal(
        v + start, lam + start, tau, lower, upper, stack, i, live, depth, height, width, FACTORS
    )
    tl.store(out + start + i, u, live)

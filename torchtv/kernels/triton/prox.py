"""The steps of the proximal map, one to a launch. Each finds u again where it needs it."""

import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.grid import TINY, Grid
from torchtv.kernels.prox import DECAY, STEP, Bounds, limits
from torchtv.kernels.triton.launch import launch
from torchtv.kernels.triton.stencil import (
    adjoint_difference,
    factor,
    geometry,
    locate,
    locate_tile,
    neighbour,
)

_TINY, _DECAY = tl.constexpr(TINY), tl.constexpr(DECAY)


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
    v, (programs, sizes, constants) = v.contiguous(), geometry(grid, v)
    numbers = STEP / grid.squared_norm, *limits(box), *sizes
    for step in range(steps):
        inputs = [v, u, lam, tau, done, weight]
        u, lam = None if u is None else v.new_empty(*v.shape), v.new_empty(*lam.shape)
        launch(_step, programs, inputs, [u, lam], float(step), *numbers, **constants)
    out, (programs, sizes, constants) = v.new_empty(*v.shape), geometry(grid, v, joined=False)
    inputs = [v, u, lam, tau, done]
    launch(_image, programs, inputs, [out], float(steps), *limits(box), *sizes, **constants)
    return out, lam


@triton.jit
def _thetas(done, sample, step, tau):
    """The θ of the last step, whose u is still to be found, and that of this one."""
    last, this = tl.full(tau.shape, 1, tau.dtype), tl.full(tau.shape, 1, tau.dtype)
    if done is not None:
        count = _DECAY + tl.load(done + sample) + tl.cast(step, tau.dtype)
        last, this = tl.where(step > 0, _DECAY / (count - 1), 0), _DECAY / count
    return last, this


@triton.jit
def _primal(v, old, lam, numbers, start, stack, i, live, sizes, factors):
    tau, theta, lower, upper = numbers
    move = adjoint_difference(lam + start, stack, i, live, sizes[0], sizes[1], sizes[2], factors)
    u = tl.load(v + start + i, live, 0) - tau * move
    low, high = tl.full(u.shape, lower, u.dtype), tl.full(u.shape, upper, u.dtype)
    if old is not None:
        before = tl.load(old + start + i, live, 0)
        u = before + theta * (u - before)
    bounded = tl.where(u < low, low, tl.where(u > high, high, u))  # NaN stays
    return tl.where(theta > 0, bounded, u)  # the given u may lie outside


@triton.jit
def _step(
    v,
    old,
    lam,
    taus,
    done,
    weight,
    image,
    out,
    step,
    length: tl.float64,
    lower: tl.float64,
    upper: tl.float64,
    samples,
    planes,
    depth,
    height,
    width,
    factors,
    JOINED: tl.constexpr,
    PLANES: tl.constexpr,
    BLOCK: tl.constexpr,
    NEUMANN: tl.constexpr,
    TOGETHER: tl.constexpr,
):
    pixels = depth * height * width
    sample, start, i, live = locate_tile(planes, pixels, JOINED, PLANES, BLOCK)
    stack, tau = tl.cast(samples, tl.int64) * planes * pixels, tl.load(taus + sample)
    radius = tl.full(i.shape, 1, tau.dtype)
    if weight is not None:
        radius = tl.load(weight + sample * pixels + i, i < pixels, 0)
    last, theta = _thetas(done, sample, step, tau)
    numbers, sizes = (tau, last, lower, upper), (depth, height, width)
    u = _primal(v, old, lam, numbers, start, stack, i, live, sizes, factors)
    if image is not None:
        tl.store(image + start + i, u, live)
    sigma = tl.full(tau.shape, length, tau.dtype) / tau * (2 / theta - 1)
    for lead in tl.static_range(0, len(factors), TOGETHER):
        squares, axes = tl.full(live.shape, 0, tau.dtype), ()
        for axis in tl.static_range(lead, lead + TOGETHER):
            j, wraps = neighbour(i, depth, height, width, len(factors) - 1 - axis, 1)
            ahead = _primal(v, old, lam, numbers, start, stack, j, live, sizes, factors)
            at = axis * stack + start + i
            moved = tl.load(lam + at, live, 0) + (ahead - u) * factor(factors, axis, u) * sigma
            moved = tl.where(wraps & NEUMANN, 0, moved)
            squares += moved * moved
            axes += ((at, moved),)  # type: ignore[assignment]
        kept = tl.minimum(radius * tl.rsqrt(tl.sum(squares, 0, keep_dims=True) + _TINY), 1)
        for k in tl.static_range(TOGETHER):
            tl.store(out + axes[k][0], axes[k][1] * kept, live)


@triton.jit
def _image(
    v,
    old,
    lam,
    taus,
    done,
    out,
    step,
    lower: tl.float64,
    upper: tl.float64,
    samples,
    planes,
    depth,
    height,
    width,
    factors,
    BLOCK: tl.constexpr,
):
    pixels = depth * height * width
    sample, start, i, live = locate(planes, pixels, BLOCK)
    stack, tau = tl.cast(samples, tl.int64) * planes * pixels, tl.load(taus + sample)
    numbers = tau, _thetas(done, sample, step, tau)[0], lower, upper
    u = _primal(v, old, lam, numbers, start, stack, i, live, (depth, height, width), factors)
    tl.store(out + start + i, u, live)

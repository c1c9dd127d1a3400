"""The w-step and the u-step, with their backward passes. `cpu/splitting.py` has the algebra."""

import math
from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.kernels.grid import TINY, Grid
from torchtv.kernels.triton.launch import BLOCK, blocks, launch
from torchtv.kernels.triton.stencil import (
    adjoint_difference,
    difference,
    factor,
    geometry,
    in_halves,
    locate,
    locate_tile,
)

_TINY, _PI = tl.constexpr(TINY), tl.constexpr(math.pi)


def w_step(
    grid: Grid, u: Tensor, target: Any, old_beta: Any, beta: Tensor, weight: Any, relaxation: float
) -> Tensor:
    out = u.new_empty(len(grid.factors), *u.shape)
    _launch_shrink(
        grid, [u, target, old_beta, beta, weight, None], [out, None, None, None], relaxation
    )
    return out


def w_step_backward(wanted: Sequence[bool], gradient: Tensor, _: Tensor, *arguments: Any) -> Any:
    grid, u, target, old_beta, beta, weight, relaxation = arguments
    for_Du, sums = (
        u.new_empty(*gradient.shape),
        u.new_empty(len(u), geometry(grid, u)[0] // len(u), 2),
    )
    for_target = u.new_empty(*gradient.shape) if wanted[2] else None
    for_weight = u.new_empty(*u.shape) if wanted[5] else None
    outputs = [for_Du, for_target, for_weight, sums]
    _launch_shrink(grid, [u, target, old_beta, beta, weight, gradient], outputs, relaxation)
    for_old_beta, for_beta = (x.view(beta.shape) for x in sums.sum(1).unbind(1))
    return (
        *(None, adjoint_differences(grid, for_Du) if grid.differenced else for_Du[0], for_target),
        *(for_old_beta if wanted[3] else None, for_beta),
        *(None if for_weight is None else for_weight.sum(1, keepdim=True), None),
    )


def _launch_shrink(grid: Grid, inputs: Any, outputs: Any, relaxation: float) -> None:
    programs, sizes, constants = geometry(grid, inputs[0])
    constants |= {"RELAXATION": relaxation, "DIFFERENCED": grid.differenced}
    launch(_shrink, programs, inputs, outputs, *sizes, **constants)


def u_step(grid: Grid, target: Tensor, v: Tensor, shift: Tensor) -> Tensor:
    return solve(grid, adjoint_differences(grid, target, v, shift), shift)


def u_step_backward(_: Sequence[bool], gradient: Tensor, u: Tensor, *arguments: Any) -> Any:
    grid, target, v, shift = arguments
    p, (programs, sizes, constants) = solve(grid, gradient, shift), geometry(grid, v, joined=False)
    outputs = [p.new_empty(*target.shape), p.new_empty(*p.shape), p.new_empty(programs)]
    launch(_differences, programs, [p, u, v, shift], outputs, *sizes, **constants)
    return None, *outputs[:2], outputs[2].view(len(p), -1).sum(1).view(shift.shape)


def solve(grid: Grid, right: Tensor, shift: Tensor) -> Tensor:
    shape = tuple(right.shape[2:])
    x = forward_fft(right, shape).contiguous()
    planes, size = x.shape[:2].numel(), x.shape[2:].numel()
    sizes = planes // shift.numel(), *[1] * (3 - len(shape)), *shape
    factors = (0.0,) * (3 - len(shape)) + grid.factors
    launch(
        _divide,
        planes * blocks(size),
        [shift],
        [x],
        *sizes,
        factors=in_halves(factors),
        BLOCK=BLOCK,
    )
    return inverse_fft(x, shape, real=True, scaled=True)


def differences(grid: Grid, u: Tensor) -> Tensor:
    out = u.new_empty(len(grid.factors), *u.shape)
    programs, sizes, constants = geometry(grid, u, joined=False)
    launch(_differences, programs, [u, None, None, None], [out, None, None], *sizes, **constants)
    return out


def adjoint_differences(grid: Grid, field: Tensor, v: Any = None, shift: Any = None) -> Tensor:
    """Dᵀ field, plus shift · v."""
    out = field.new_empty(*field.shape[1:])
    programs, sizes, constants = geometry(grid, out, joined=False)
    launch(_adjoint, programs, [field, v, shift], [out], *sizes, **constants)
    return out


@triton.jit
def _shrink(
    u,
    target,
    old_beta,
    beta,
    weight,
    gradient,
    out,
    for_target,
    for_weight,
    sums,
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
    RELAXATION: tl.constexpr,
    DIFFERENCED: tl.constexpr,
):
    pixels = depth * height * width
    sample, start, i, live = locate_tile(planes, pixels, JOINED, PLANES, BLOCK)
    stack = tl.cast(samples, tl.int64) * planes * pixels
    penalty = tl.load(beta + sample)
    ratio = penalty * 0
    if target is not None:
        ratio = tl.load(old_beta + sample) / penalty
    zero = tl.full(live.shape, 0, penalty.dtype)
    for_radius = tl.full(i.shape, 0, penalty.dtype)
    radius, for_ratio = for_radius + 1, zero
    if weight is not None:
        radius = tl.load(weight + sample * pixels + i, i < pixels, 0)
    for lead in tl.static_range(0, len(factors), TOGETHER):
        squares, dots, axes = zero, zero, ()
        for axis in tl.static_range(lead, lead + TOGETHER):
            at = axis * stack + start + i
            if DIFFERENCED:
                Du, wraps = difference(u + start, i, live, depth, height, width, factors, axis)
            else:
                Du, wraps = tl.load(u + at, live, 0), i < 0
            gap, g, counted = zero, zero, tl.where(wraps & NEUMANN, 0, 1).to(Du.dtype)
            if target is not None:
                gap = Du - tl.load(target + at, live, 0)
            if gradient is not None:
                g = tl.load(gradient + at, live, 0)
            y = (Du + ratio * gap) * counted
            squares += (penalty * y) * (penalty * y)
            dots += penalty * y * g
            axes += ((at, Du, gap, y, counted, g),)  # type: ignore[assignment]
        inverse = tl.rsqrt(tl.sum(squares, 0, keep_dims=True) + _TINY)
        kept = tl.minimum(radius * inverse, 1)
        if gradient is not None:
            radial = tl.where(kept < 1, -RELAXATION * tl.sum(dots, 0, keep_dims=True) * inverse, 0)
            for_radius += radial
        for k in tl.static_range(TOGETHER):
            at, Du, gap, y, counted, g = axes[k]
            if gradient is None:
                tl.store(
                    out + at, Du + (RELAXATION - 1) * ratio * gap - RELAXATION * kept * y, live
                )
            else:
                for_y = counted * kept * (-RELAXATION * g - radial * y * penalty * inverse)
                for_lam = (RELAXATION - 1) * g + for_y
                for_ratio += for_lam * gap
                tl.store(out + at, g + for_y + ratio * for_lam, live)
                if for_target is not None:
                    tl.store(for_target + at, -ratio * for_lam, live)
    if for_weight is not None:  # each of the joined planes takes an equal part
        tl.store(for_weight + start + i, zero + for_radius / penalty / JOINED, live)
    if sums is not None:
        own, for_old = sums + 2 * tl.program_id(0).to(tl.int64), tl.sum(for_ratio) / penalty
        tl.store(own, for_old)
        tl.store(own + 1, -for_old * ratio - tl.sum(for_radius * radius) / penalty / penalty)


@triton.jit
def _differences(
    p,
    u,
    v,
    shift,
    out,
    scaled,
    sums,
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
    stack = tl.cast(samples, tl.int64) * planes * pixels
    for axis in tl.static_range(len(factors)):
        slope = difference(p + start, i, live, depth, height, width, factors, axis)[0]
        tl.store(out + axis * stack + start + i, slope, live)
    if v is not None:
        here = tl.load(p + start + i, live, 0)
        tl.store(scaled + start + i, tl.load(shift + sample) * here, live)
        apart = tl.load(v + start + i, live, 0) - tl.load(u + start + i, live, 0)
        tl.store(sums + tl.program_id(0), tl.sum(here * apart))


@triton.jit
def _adjoint(
    field,
    v,
    shift,
    out,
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
    stack = tl.cast(samples, tl.int64) * planes * pixels
    value = adjoint_difference(field + start, stack, i, live, depth, height, width, factors)
    if v is not None:
        value += tl.load(shift + sample) * tl.load(v + start + i, live, 0)
    tl.store(out + start + i, value, live)


@triton.jit
def _eigenvalue(k, size, like, scale):
    """By the sine's series, which unlike the library's sine needs no local memory."""
    angle = tl.minimum(k, size - k).to(like.dtype) * _PI / size
    square, series = angle * angle, angle * 0 + 1
    for n in tl.static_range(20, 0, -2):  # at π/2, the next term is below 1e-17
        series = 1 - square * series * (1 / (n * (n + 1)))
    return square * series * series * (4 * scale * scale)


@triton.jit
def _divide(shift, x, planes, depth, height, width, factors, BLOCK: tl.constexpr):
    """The half spectrum over (eigenvalue + shift), and over the number of pixels."""
    half = width // 2 + 1
    sample, start, i, live = locate(planes, depth * height * half, BLOCK)
    total = tl.load(shift + sample)
    total += _eigenvalue(i // (height * half) % depth, depth, total, factor(factors, 0, total))
    total += _eigenvalue(i // half % height, height, total, factor(factors, 1, total))
    total += _eigenvalue(i % half, width, total, factor(factors, 2, total))
    at = x + 2 * (start + i)[:, None] + tl.arange(0, 2)[None, :]
    divisor = total * (depth * height * width)
    tl.store(at, tl.load(at, live[:, None], 0) / divisor[:, None], live[:, None])

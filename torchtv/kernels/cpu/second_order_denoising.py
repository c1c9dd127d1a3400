"""TGV's primal-dual steps for two-dimensional images, and the gap that ends them."""

from typing import Any

from torch import Tensor

from torchtv.kernels.cpu.runtime.launch import Kernel, scratch, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Constant,
    Reals,
    Vector,
    barrier,
    counting,
    filled,
    inlined,
    load,
    maximum,
    minimum,
    part_of,
    positive,
    rsqrt,
    share,
    store,
    total,
)
from torchtv.kernels.cpu.second_order_stencil import adjoint_response, counted_entries, response
from torchtv.kernels.grid import TINY
from torchtv.kernels.prox import limits
from torchtv.kernels.second_order import RELAXATION, STRETCH, SecondOrder


def geometry(model: SecondOrder, x: Tensor) -> tuple[Any, ...]:
    """The last arguments of the loops, from `second_radius` to `joined`."""
    joined = x.shape[2] if model.grid.coupled else 1
    return float(model.alpha) / STRETCH, *x.shape[1:], model.grid.neumann, joined


def denoising_steps(model: SecondOrder, f: Tensor, x: Tensor, lam: Tensor, *arguments: Any) -> Any:
    if not model.suits_kernels:
        return NotImplemented
    mu, sizes, steps, box = arguments
    x, lam = (y.new_empty(y.shape).copy_(y) for y in (x, lam))
    tensors = f, mu, sizes, x, lam, scratch(x, x.numel())
    _steps(threads_for(lam.numel()), *tensors, steps, *limits(box), *geometry(model, x))
    return x, lam


def mean_gap(model: SecondOrder, x: Tensor, lam: Tensor, unit: Tensor, weight: Any) -> Any:
    if not model.suits_kernels:
        return NotImplemented
    sums = x.new_zeros(threads := threads_for(lam.numel()), *unit.shape)
    _gaps(threads, x, lam, unit, weight, sums, *geometry(model, x))
    return sums.sum(0)


@Kernel
def _steps(
    part: int,
    parts: int,
    f: Reals,
    mu: Reals,
    sizes: Reals,
    x: Reals,
    lam: Reals,
    reflected: Reals,
    steps: int,
    lower: float,
    upper: float,
    second_radius: float,
    samples: int,
    planes: int,
    height: int,
    width: int,
    neumann: int,
    joined: Constant,
) -> None:
    """In place. Each half of a step writes only its own pixels, and reads the other half's."""
    pixels, stack = height * width, samples * planes * height * width
    for group in range(samples * planes // joined):
        first, sample = group * joined, group * joined // planes
        rate = 1 - 1 / (1 + sizes[sample] * mu[sample])
        sigmas = sizes[2 * samples + sample], sizes[3 * samples + sample]
        for _ in range(steps):
            for row in share(height, part, parts):
                for plane in range(first, first + joined):
                    for j in range(0, width, LANES):
                        count, pixel = width - j, plane * pixels + row * width + j
                        found = adjoint_response(lam + plane * pixels, stack, row, j, height, width)
                        for k in range(3):
                            old = load(x + (k * stack + pixel), count)
                            ahead = old - sizes[sample + (samples if k else 0)] * found[k]
                            if k == 0:
                                ahead += rate * (load(f + pixel, count) - ahead)
                                ahead = minimum(maximum(ahead, lower), upper)
                            store(reflected + (k * stack + pixel), ahead + (ahead - old), count)
                            store(x + (k * stack + pixel), old + RELAXATION * (ahead - old), count)
            barrier(parts)
            for row in share(height, part, parts):
                for j in range(0, width, LANES):
                    count, at, place = width - j, row * width + j, (row, j, height, width)
                    counted = counted_entries(x, row, j, height, width, neumann)
                    low = high = filled(x, TINY)
                    moved = counted
                    for plane in range(first, first + joined):
                        moved = _moved(reflected, lam, sigmas, plane, stack, place, counted)
                        low += moved[0] * moved[0] + moved[1] * moved[1]
                        high += moved[2] * moved[2] + moved[3] * moved[3] + moved[4] * moved[4]
                    low = RELAXATION * minimum(rsqrt(low), 1.0)
                    high = RELAXATION * minimum(second_radius * rsqrt(high), 1.0)
                    for plane in range(first, first + joined):
                        if joined > 1:
                            moved = _moved(reflected, lam, sigmas, plane, stack, place, counted)
                        for k in range(5):
                            to = lam + (k * stack + plane * pixels + at)
                            kept = (low if k < 2 else high) * moved[k]
                            store(to, (1 - RELAXATION) * load(to, count) + kept, count)
            barrier(parts)


@inlined
def _moved(
    x: Reals,
    lam: Reals,
    sigmas: tuple[float, float],
    plane: int,
    stack: int,
    place: tuple[int, ...],
    counted: tuple[Vector, ...],
) -> tuple[Vector, ...]:
    """λ + σLx where it counts, for one plane."""
    row, j, height, width = place
    a, b, c, d, e = response(x + plane * height * width, stack, row, j, height, width)
    at, count = lam + ((plane * height + row) * width + j), width - j
    return (
        counted[0] * (load(at, count) + sigmas[0] * a),
        counted[1] * (load(at + stack, count) + sigmas[0] * b),
        counted[2] * (load(at + 2 * stack, count) + sigmas[1] * c),
        counted[3] * (load(at + 3 * stack, count) + sigmas[1] * d),
        counted[4] * (load(at + 4 * stack, count) + sigmas[1] * e),
    )


@Kernel
def _gaps(
    part: int,
    parts: int,
    x: Reals,
    lam: Reals,
    unit: Reals,
    weight: Reals,
    sums: Reals,
    second_radius: float,
    samples: int,
    planes: int,
    height: int,
    width: int,
    neumann: int,
    joined: Constant,
) -> None:
    pixels, stack = height * width, samples * planes * height * width
    for sample in range(samples):
        start, end = part_of(sample, samples, planes // joined * height, part, parts)
        gaps, scale = 0.0, 1 / unit[sample]
        for task in range(start, end):
            row, first = task % height, sample * planes + task // height * joined
            for j in range(0, width, LANES):
                count, at = width - j, row * width + j
                radius = load(weight + (sample * pixels + at), count) if weight else filled(x, 1.0)
                counted = counted_entries(x, row, j, height, width, neumann)
                for order in range(2):
                    squares = duals = dot = filled(x, 0.0)
                    for plane in range(first, first + joined):
                        found = response(x + plane * pixels, stack, row, j, height, width)
                        for k in range(2 * order, 2 + 3 * order):
                            y = counted[k] * scale * found[k]
                            dual = counted[k] * load(lam + (k * stack + plane * pixels + at), count)
                            squares, duals, dot = (
                                squares + y * y,
                                duals + dual * dual,
                                dot + dual * y,
                            )
                    bound = second_radius * radius if order else radius
                    dot *= minimum(bound * rsqrt(duals + TINY), 1.0)
                    gap = bound * squares * rsqrt(squares + TINY) - dot
                    gaps += total(gap * positive(count - counting(x)))
        sums[part * samples + sample] = gaps / (planes * pixels)

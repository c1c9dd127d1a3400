"""Weighted sums of images and fields with D or Dᵀ in them: the pointwise parts of the solvers.

A *term* is a coefficient and a tensor. The coefficient is one number per sample, or None for 1.
"""

from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import is_tracked
from torchtv.kernels.grid import Grid
from torchtv.kernels.launch import Kernel, can_fuse, can_fuse_untracked, threads_for
from torchtv.kernels.simd import (
    LANES,
    Factors,
    Reals,
    Sizes,
    Vector,
    filled,
    inlined,
    load,
    part_of,
    pushed,
    share,
    store,
    total,
)

Term = tuple[Tensor | None, Tensor]


def field_sum(grid: Grid, image: Term, *fields: Term) -> Tensor:
    """a · Du + b · x + c · y, for an image and up to two fields."""
    if not can_fuse(image[1]):
        return formula([(image[0], grid.D(image[1])), *fields])
    arguments: Any = (grid, *image, *_padded(fields))
    return (_FieldSum.apply if is_tracked(*arguments[1:]) else _field_sum)(*arguments)


def image_sum(grid: Grid, fields: list[Term], *images: Term) -> Tensor:
    """Dᵀ(a · x + b · y) + c · u + d · v, for one or two fields and up to two images."""
    if not can_fuse(fields[0][1]):
        return formula([(None, grid.Dt(formula(fields))), *images])
    arguments: Any = (grid, *_padded(fields), *_padded(images))
    return (_ImageSum.apply if is_tracked(*arguments[1:]) else _image_sum)(*arguments)


def formula(terms: list[Term]) -> Tensor:
    (a, result), *others = terms
    result = result if a is None else a * result
    for a, x in others:
        result = result + x if a is None else result.addcmul(a, x)
    return result


def _padded(terms: Any) -> list[Any]:
    return [x for term in terms for x in term] + [None] * (4 - 2 * len(terms))


def _field_sum(grid: Grid, a: Any, u: Tensor, b: Any, x: Any, c: Any, y: Any) -> Tensor:
    out = u.new_empty(len(grid.factors), *u.shape)
    _fields(threads_for(out.numel()), u, x, y, a, b, c, out, *grid.for_loops(u)[:-2])
    return out


def _image_sum(grid: Grid, a: Any, x: Tensor, *rest: Any) -> Tensor:
    (b, y, c, u, d, v), out = rest, x.new_empty(x.shape[1:])
    _images(threads_for(x.numel()), x, y, u, v, a, b, c, d, out, *grid.for_loops(out)[:-2])
    return out


def _pull_back(gradient: Tensor, a: Any, x: Any, wanted: Any, rank: int) -> list[Tensor | None]:
    """The gradients of a term's coefficient and tensor, from that of their product."""
    if a is None or not any(wanted):
        return [None, gradient if wanted[1] else None]
    if not can_fuse_untracked(gradient, a, x):
        return [(gradient * x).sum_to_size(a.shape), a * gradient]
    threads, stacks = threads_for(x.numel()), len(x) if x.ndim > rank else 1
    dots = x.new_empty(threads, *a.shape)
    scaled = x.new_empty(x.shape) if wanted[1] else None
    _spread(threads, gradient, x, a, scaled, dots, threads, stacks, len(a), x.numel() // stacks)
    return [dots.sum(0) if wanted[0] else None, scaled]


class _FieldSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grid: Grid, *terms: Any) -> Tensor:
        ctx.grid = grid
        ctx.save_for_backward(*terms)
        return _field_sum(grid, *terms)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        terms, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        image = image_sum(ctx.grid, [(None, gradient)]) if any(wanted[:2]) else gradient
        return _gradients([image, gradient, gradient], terms, wanted, gradient.ndim - 1)


class _ImageSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grid: Grid, *terms: Any) -> Tensor:
        ctx.grid = grid
        ctx.save_for_backward(*terms)
        return _image_sum(grid, *terms)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        terms, wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        field = field_sum(ctx.grid, (None, gradient))
        return _gradients([field, field, gradient, gradient], terms, wanted, gradient.ndim)


def _gradients(products: list[Tensor], terms: Any, wanted: Any, rank: int) -> tuple[Any, ...]:
    gradients: list[Tensor | None] = [None]
    for k, product in enumerate(products):
        pair = slice(2 * k, 2 * k + 2)
        gradients += _pull_back(product, *terms[pair], wanted[pair], rank)  # type: ignore[call-arg]
    return tuple(gradients)


@inlined
def _coefficient(a: Reals, sample: int) -> float:
    return a[sample] if a else 1.0


@inlined
def _pair(a: float, x: Reals, b: float, y: Reals, at: int, count: int) -> Vector:
    """a · x + b · y, where either or both may be absent."""
    first = a * load(x + at, count) if x else filled(x, 0.0)
    return first + b * load(y + at, count) if y else first


@inlined
def neighbours(row: int, shape: Sizes, step: int) -> Sizes:
    """How far the row's next (+1) or previous (−1) neighbour lies on each axis, around the edge."""
    depth, height, width = shape
    z, y = row // height % depth + step, row % height + step
    return (
        (step if 0 <= z < depth else step * (1 - depth)) * height * width,
        (step if 0 <= y < height else step * (1 - height)) * width,
        step,
    )


@Kernel
def _fields(
    part: int,
    parts: int,
    u: Reals,
    x: Reals,
    y: Reals,
    a: Reals,
    b: Reals,
    c: Reals,
    out: Reals,
    samples: int,
    planes: int,
    shape: Sizes,
    factors: Factors,
    neumann: int,
    axes: int,
) -> None:
    width, rows, first = shape[2], planes * shape[0] * shape[1], 3 - axes
    for row in share(samples * rows, part, parts):
        sample, ahead, line = row // rows, neighbours(row, shape, 1), u + row * width
        for_x, for_y = _coefficient(b, sample), _coefficient(c, sample)
        for axis in range(first, 3):
            scale = _coefficient(a, sample) * factors[axis]
            start = ((axis - first) * samples * rows + row) * width
            for j in range(0, width, LANES):
                count = width - j
                shifted = load(line + (j + ahead[axis]), count - axis // 2, line[0])
                value = _pair(for_x, x, for_y, y, start + j, count)
                store(out + (start + j), value + scale * (shifted - load(line + j, count)), count)


@Kernel
def _images(
    part: int,
    parts: int,
    x: Reals,
    y: Reals,
    u: Reals,
    v: Reals,
    a: Reals,
    b: Reals,
    c: Reals,
    d: Reals,
    out: Reals,
    samples: int,
    planes: int,
    shape: Sizes,
    factors: Factors,
    neumann: int,
    axes: int,
) -> None:
    width, rows, first = shape[2], planes * shape[0] * shape[1], 3 - axes
    for row in share(samples * rows, part, parts):
        sample, behind = row // rows, neighbours(row, shape, -1)
        for_x, for_y = _coefficient(a, sample), _coefficient(b, sample)
        for_u, for_v = _coefficient(c, sample), _coefficient(d, sample)
        for j in range(0, width, LANES):
            at, count = row * width + j, width - j
            value = _pair(for_u, u, for_v, v, at, count)
            for axis in range(first, 3):
                here = (axis - first) * samples * rows * width + at
                own = _pair(for_x, x, for_y, y, here, count)
                if axis < 2:
                    before = _pair(for_x, x, for_y, y, here + behind[axis], count)
                else:
                    left = here - 1 if j else here + width - 1
                    before = pushed(own, for_x * x[left] + (for_y * y[left] if y else 0.0))
                value += factors[axis] * (before - own)
            store(out + at, value, count)


@Kernel
def _spread(
    part: int,
    parts: int,
    gradient: Reals,
    x: Reals,
    a: Reals,
    scaled: Reals,
    dots: Reals,
    shares: int,
    stacks: int,
    samples: int,
    size: int,
) -> None:
    length = size // samples
    for piece in share(shares, part, parts):  # OpenMP may give fewer threads than were asked for
        for sample in range(samples):
            start, end = part_of(sample, samples, length, piece, shares)
            dot = filled(x, 0.0)
            for stack in range(stacks):
                for j in range(start, end, LANES):
                    i, count = stack * size + sample * length + j, end - j
                    g = load(gradient + i, count)
                    dot += g * load(x + i, count)
                    if scaled:
                        store(scaled + i, a[sample] * g, count)
            dots[piece * samples + sample] = total(dot)

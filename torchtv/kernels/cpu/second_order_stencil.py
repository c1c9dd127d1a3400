"""TGV's L and Lᵀ on part of a row. Fields hold (Du − v)ᵧ, (Du − v)ₓ, Eᵧᵧ, Eᵧₓ and Eₓₓ."""

import math

from torchtv.kernels.cpu.runtime.simd import (
    Reals,
    Vector,
    counting,
    filled,
    inlined,
    load,
    positive,
    pushed,
)
from torchtv.kernels.second_order import STRETCH

_MIXED = STRETCH / math.sqrt(2)


@inlined
def _ahead(line: Reals, j: int, width: int) -> Vector:
    """The right neighbours less the pixels, around the edge."""
    return load(line + (j + 1), width - j - 1, line[0]) - load(line + j, width - j, line[0])


@inlined
def _behind(line: Reals, j: int, width: int) -> Vector:
    """The pixels less their left neighbours."""
    own = load(line + j, width - j)
    return own - pushed(own, line[j - 1 if j else width - 1])


@inlined
def _around(row: int, j: int, height: int, width: int) -> tuple[int, int]:
    """Where the pixels above and below lie, around the edge."""
    up, down = row - 1 if row else height - 1, row + 1 if row < height - 1 else 0
    return up * width + j, down * width + j


@inlined
def response(x: Reals, stack: int, row: int, j: int, height: int, width: int) -> tuple[Vector, ...]:
    """L(u, v), for one plane."""
    up, down = _around(row, j, height, width)
    at, count, vy, vx = row * width + j, width - j, x + stack, x + 2 * stack
    own_y, own_x = load(vy + at, count), load(vx + at, count)
    return (
        load(x + down, count) - load(x + at, count) - own_y,
        _ahead(x + row * width, j, width) - own_x,
        STRETCH * (own_y - load(vy + up, count)),
        _MIXED * (_behind(vy + row * width, j, width) + own_x - load(vx + up, count)),
        STRETCH * _behind(vx + row * width, j, width),
    )


@inlined
def counted_entries(
    like: Reals, row: int, j: int, height: int, width: int, neumann: int
) -> tuple[Vector, ...]:
    """1 for the entries of a field that enter the norms, else 0."""
    one = filled(like, 1.0)
    if not neumann:
        return one, one, one, one, one
    top, bottom = filled(like, 1.0 if row else 0.0), filled(like, 1.0 if row < height - 1 else 0.0)
    left, right = positive(counting(like) + j), positive(width - j - 1 - counting(like))
    return bottom, right, top, top * left, left


@inlined
def adjoint_response(
    field: Reals, stack: int, row: int, j: int, height: int, width: int
) -> tuple[Vector, ...]:
    """Lᵀ field, for one plane."""
    up, down = _around(row, j, height, width)
    line, at, count = row * width, row * width + j, width - j
    tx, yy, yx, xx = field + stack, field + 2 * stack, field + 3 * stack, field + 4 * stack
    vy = STRETCH * (load(yy + at, count) - load(yy + down, count))
    vx = _MIXED * (load(yx + at, count) - load(yx + down, count))
    return (
        load(field + up, count) - load(field + at, count) - _behind(tx + line, j, width),
        vy - _MIXED * _ahead(yx + line, j, width) - load(field + at, count),
        vx - STRETCH * _ahead(xx + line, j, width) - load(tx + at, count),
    )

"""The vocabulary of the loops: pointers, and vectors of `LANES` numbers.

Explicit vectors make a loop's speed independent of what the compiler can prove about aliasing.
These functions exist only in compiled code: `lowering.py` gives them their meaning. Vectors have
`+`, `-`, `*` and `/`, also with numbers. Pointers have `p[i]` and `p + i`; null ones are false.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

#: One AVX-512 register of float32; narrower machines use several.
LANES = 16

WINDOW = 24  # numbers that `picked` chooses from

SQUARE = 4  # the side of what `transpose_square` turns: 128 bits, which every processor can shuffle

BARRIER = "torchtv_barrier"  # the symbol that stands for OpenMP's

Vector = Any

# The kinds of a loop's arguments, beside int and float.
Reals = Annotated[Any, "reals"]  # a contiguous tensor or None; complex ones are pairs of reals
Indices = Annotated[Any, "indices"]  # a contiguous int32 tensor
Constant = Annotated[int, "constant"]  # compiled in, so that loops over it are unrolled
Sizes = tuple[int, int, int]
Factors = tuple[float, float, float]

HELPERS: list[Callable[..., Any]] = []


def inlined(function: F) -> F:
    """Mark a function that loops may call."""
    HELPERS.append(function)
    return function


def load(at: Reals, count: int = LANES, fill: float = 0.0) -> Vector:
    """The first `count` numbers at a pointer, and `fill` in the other lanes."""


def store(at: Reals, x: Vector, count: int = LANES) -> None:
    """Write the first `count` lanes."""


def prefetch(at: Reals) -> None:
    """Ask for that memory ahead of its use. Any address will do."""


def filled(like: Reals, value: float) -> Vector:
    """`value` in every lane, in the precision of the pointer."""


def counting(like: Reals) -> Vector:
    """0, 1, 2, ..., in the precision of the pointer."""


def truncated(x: Vector) -> Vector:
    """Each lane rounded towards zero."""


def picked(at: Reals, offsets: Vector) -> Vector:
    """`at[offset]` for whole offsets from 0 to `WINDOW` − 1. It may read all of those."""


def pushed(x: Vector, first: float) -> Vector:
    """The lanes moved up by one, after `first`."""


def total(x: Vector) -> Any:
    """The sum of the lanes."""


def rsqrt(x: Vector) -> Vector:
    """1/√x for x > 0, to within a few roundings."""


def log(x: Vector) -> Vector:
    """For finite, normal x > 0, to within a few roundings."""


def sigmoid(x: Vector) -> Vector:
    """1/(1 + exp(−x)), to within a few roundings of 1."""


def maximum(x: Vector, bound: Vector | float) -> Vector:
    """The larger in each lane; NaN in `x` stays."""


def minimum(x: Vector, bound: Vector | float) -> Vector:
    """The smaller in each lane; NaN in `x` stays."""


def positive(x: Vector) -> Vector:
    """1 where x > 0, else 0."""


def transpose_square(source: Reals, source_pitch: int, target: Reals, target_pitch: int) -> None:
    """Transpose `SQUARE` rows of as many numbers. A pitch is the distance between rows."""


def has_wide_registers() -> bool:  # type: ignore[empty-body]
    """Whether the machine holds 32 vectors in its registers. It is known when compiling."""


def barrier(team: int) -> None:
    """Wait for the other threads, if there are any."""


@inlined
def share(count: int, part: int, parts: int) -> range:
    """The items of `count` that fall to thread `part` of `parts`."""
    return range(count * part // parts, count * (part + 1) // parts)


@inlined
def part_of(row: int, rows: int, length: int, part: int, parts: int) -> tuple[int, int]:
    """Where a thread's share of all rows' entries starts and ends in this row."""
    start = rows * length * part // parts - row * length
    end = rows * length * (part + 1) // parts - row * length
    return start if start > 0 else 0, end if end < length else length


@inlined
def copy(source: Reals, target: Reals, count: int) -> None:
    for i in range(0, count, LANES):
        store(target + i, load(source + i, count - i), count - i)


@inlined
def transpose(
    source: Reals, source_pitch: int, target: Reals, target_pitch: int, rows: int, columns: int
) -> None:
    """Write the columns of `source` as the rows of `target`."""
    whole_rows, whole_columns = rows - rows % SQUARE, columns - columns % SQUARE
    for j in range(0, whole_columns, SQUARE):
        for i in range(0, whole_rows, SQUARE):
            here, there = source + (i * source_pitch + j), target + (j * target_pitch + i)
            transpose_square(here, source_pitch, there, target_pitch)
    for i in range(rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[j * target_pitch + i] = source[i * source_pitch + j]

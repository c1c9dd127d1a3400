"""Walsh-Hadamard patterns, as single-pixel cameras display them."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchtv.common.autograd import apply_linear
from torchtv.common.checks import check_choice
from torchtv.common.tensors import by_parts, generator, inverse_permutation, real_dtype
from torchtv.kernels.pointwise import take, walsh_stage
from torchtv.operators.base import Alternative, DataStep
from torchtv.operators.sensing.rows import PartialTransform, random_rows, row_count

Order = Literal["random", "natural", "sequency", "zigzag", "serpentine", "cake-cutting", "walsh"]
Patterns = Literal["orthonormal", "signed", "binary"]

_BITS_PER_FACTOR = 5  # Kronecker factors of up to 32 × 32 run as matrix products


class Hadamard(PartialTransform):
    """f = (H x.flatten()[permutation])[rows], with H the Sylvester Hadamard matrix.

    Maps `(..., *shape)` to `(..., m)` in O(n log n); the number of pixels n is a power of two.

    `order` picks the rows: "random" (with the constant one), or the first in one of these orders.

    - "natural": as in H.
    - "sequency": by sign changes along the flattened pattern.
    - "walsh": the 2-D Walsh spectrum row by row, with each axis in sequency order.
    - "zigzag": that spectrum's diagonals, from coarse to fine, each in natural order.
    - "serpentine": the same diagonals back and forth, as in JPEG.
    - "cake-cutting": by the pattern's number of pieces (Yu, 2019), and then in natural order.

    `rows` gives your own list, in natural numbering from 0. `patterns` is "signed" (±1), "binary"
    (0/1) or "orthonormal" (±1/√n). The pixels are scrambled by default only when the rows are
    drawn at random.

    >>> A = operators.Hadamard((2, 2), ratio=1, order="sequency", patterns="binary")
    >>> A(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    tensor([10.,  3.,  5.,  4.])
    """

    self_contained = True

    def __init__(
        self,
        shape: tuple[int, ...],
        ratio: float = 0.3,
        *,
        order: Order = "random",
        patterns: Patterns = "orthonormal",
        seed: int | None = 0,
        scramble: bool | None = None,
        rows: Any = None,
        permutation: Any = None,
    ) -> None:
        super().__init__(shape, None)
        check_choice(order, "order", get_args(Order))
        check_choice(patterns, "patterns", ("orthonormal", "signed", "binary"))
        pixels, source = math.prod(self.shape), generator(seed)
        if pixels & (pixels - 1):
            raise ValueError(
                f"shape must be in powers of two for Hadamard, got {self.shape}; "
                "pad the image, or use PartialDCT, which takes any size"
            )
        if scramble is None:
            scramble = order == "random" and rows is None
        if rows is None and order == "random":
            rows = random_rows(row_count(ratio, pixels), pixels, source)
        elif rows is None:
            rows = ordered_rows(order, self.shape)[: row_count(ratio, pixels)]
        self._store(rows, permutation, scramble, source)
        self.patterns = patterns
        self._pixels = pixels
        bits = pixels.bit_length() - 1
        count = -(-bits // _BITS_PER_FACTOR)
        self._factor_bits = [(bits + i) // count for i in range(count)]
        self.traits = self.traits._replace(
            raw_patterns=patterns == "binary", shows_light=patterns != "orthonormal"
        )
        self._scale = {"orthonormal": pixels**-0.5, "signed": 1.0, "binary": 0.5}[patterns]

    def _transform(self, x: Tensor) -> Tensor:
        """Multiply by the ±1 matrix, one Kronecker factor at a time."""
        factors = self.cached("factors", x, lambda: [_sylvester(b, x) for b in self._factor_bits])
        shape, stride = x.shape, 1
        for factor in factors:
            stage = partial(walsh_stage, factor, stride)
            x = apply_linear(stage, stage, x)
            stride *= len(factor)
        return x.reshape(shape)

    def _order(self, like: Tensor, inverse: bool) -> Tensor:
        def build() -> Tensor:
            order = self._checked_permutation()
            return inverse_permutation(order) if inverse else order

        return self.cached(f"order {inverse}", like, build)

    def _measure(self, pixels: Tensor) -> Tensor:
        spectrum = self._transform(
            take(pixels, self._order(pixels, inverse=False), (self._pixels,))
        )
        f = take(spectrum, self.rows, self.rows.shape)
        return self._scale * (f + spectrum[..., :1] if self.patterns == "binary" else f)

    def _back_project(self, f: Tensor) -> Tensor:
        f = self._scale * f
        spectrum = f.new_zeros(*f.shape[:-1], self._pixels).scatter(-1, self.rows.expand_as(f), f)
        pixels = take(self._transform(spectrum), self._order(f, inverse=True), (self._pixels,))
        return pixels + f.sum(-1, keepdim=True) if self.patterns == "binary" else pixels

    def _forward(self, x: Tensor) -> Tensor:
        return by_parts(self._measure, x.flatten(-self.ndim))

    def _adjoint(self, f: Tensor) -> Tensor:
        return by_parts(self._back_project, f).unflatten(-1, self.shape)

    def alternatives(self, f: Tensor) -> Iterator[Alternative]:
        """The other orders, if its rows are the first of one."""
        count, names = len(self.rows), get_args(Order)[1:]
        lists = [ordered_rows(name, self.shape)[:count].to(self.rows.device) for name in names]
        own = [torch.equal(rows, self.rows) for rows in lists]
        for name, rows, same in zip(names, lists, own):
            if any(own) and not same:
                options: Any = {"patterns": self.patterns, "permutation": self.permutation}
                cause = f'the patterns came in another order (order="{name}", --hadamard {name})'
                yield Alternative("rows", cause, Hadamard(self.shape, rows=rows, **options))

    def frame_bound(self, like: Tensor) -> Tensor | None:
        if self.patterns == "binary":
            return None
        return like.new_full((), self._pixels * self._scale**2, dtype=real_dtype(like))

    def data_step(self, f: Tensor) -> DataStep | None:
        if self.patterns != "binary":
            return super().data_step(f)
        # A 0/1 pattern is half of its ±1 pattern plus half of the constant one. Eliminating the
        # constant's coefficient first leaves the others independent, and the solve in closed form.
        c = self._pixels / 4
        is_constant = (self.rows == 0).to(real_dtype(f))
        has_constant, others = is_constant.sum(), 1 - is_constant

        def step(v: Tensor, damping: Tensor) -> Tensor:
            residual, damping = f - self(v), damping.flatten(-self.ndim)
            share = c / (c + damping)
            weight = torch.where(has_constant > 0, damping / c, 1)
            coupling = weight * share * others + 2 * is_constant
            stiffness = weight * (1 + share * others.sum()) + 4 * has_constant
            offset = (coupling * residual).sum(-1, keepdim=True) / stiffness
            details = share * others * (residual - offset) / c
            level = (offset / c - details.sum(-1, keepdim=True)) / 2
            return v + self.adjoint(details) + level.unflatten(-1, [1] * self.ndim)

        return step


def _sylvester(bits: int, like: Tensor) -> Tensor:
    matrix = like.new_ones(1, 1)
    for _ in range(bits):
        matrix = torch.cat([torch.cat([matrix, matrix], 1), torch.cat([matrix, -matrix], 1)])
    return matrix


def _by_sequency(size: int) -> Tensor:
    """Natural row numbers in order of sign changes: the bit-reversed Gray code."""
    rank, bits = torch.arange(size), size.bit_length() - 1
    gray, rows = rank ^ (rank >> 1), torch.zeros_like(rank)
    for bit in range(bits):
        rows |= ((gray >> bit) & 1) << (bits - 1 - bit)
    return rows


def ordered_rows(order: str, shape: tuple[int, ...]) -> Tensor:
    if order == "natural":
        return torch.arange(math.prod(shape))
    if order == "sequency":
        return _by_sequency(math.prod(shape))
    # Each pattern is a product of one Walsh function per axis, with so many sign changes.
    changes = torch.meshgrid(*(inverse_permutation(_by_sequency(n)) for n in shape), indexing="ij")
    diagonal = sum(changes[1:], changes[0])
    keys = {
        "walsh": [*changes],
        "zigzag": [torch.stack([k / size for k, size in zip(changes, shape)]).sum(0)],
        "serpentine": [diagonal, torch.where(diagonal % 2 == 1, changes[0], -changes[0])],
        "cake-cutting": [(torch.stack(changes) + 1).prod(0)],
    }
    rows = torch.arange(math.prod(shape))
    for key in keys[order][::-1]:
        rows = rows[key.flatten()[rows].argsort(stable=True)]
    return rows

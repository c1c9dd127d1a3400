"""Operators made of others: one on every frame, or several on one image."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtv.common.checks import check_count
from torchtv.common.tensors import real_dtype
from torchtv.operators.algebra import Wrapper
from torchtv.operators.base import DataStep, Operator
from torchtv.operators.core.preconditioner import Preconditioner


class Frames(Wrapper):
    """`A` on each of `count` frames, which form one volume, so that TV acts across time as well.

    Maps `(..., count, H, W)` to `(..., count, *A.measurement_shape)`. If `A` varies along its last
    leading dimension, as with a mask per frame, that dimension is time.

    >>> A = operators.Frames(operators.PartialDCT((8, 8), ratio=0.25), 5)
    >>> A(torch.rand(5, 8, 8)).shape
    torch.Size([5, 16])
    """

    self_contained = True

    def __init__(self, A: Operator, count: int) -> None:
        _check_operator(A, "A")
        check_count(count, "count")
        if len(A.shape) > 2 or A.batch_shape[-1:] not in ((), (1,), (count,)):
            raise ValueError(
                f"A must take single frames, and vary over {count} of them or not at all; got "
                f"shape {A.shape} and leading dimensions {A.batch_shape}"
            )
        each = A.measurement_shape
        super().__init__(A)
        self.shape, self.batch_shape, self.mixes_channels = (
            (count, *A.shape),
            A.batch_shape[:-1],
            False,
        )
        self.measurement_shape = None if each is None else (count, *each)
        # What stays the same from frame to frame is measured no better, so it is not incoherent.
        self.traits = self.traits._replace(incoherent=False, receivers=1, is_film=len(A.shape) == 2)

    def _forward(self, x: Tensor) -> Tensor:
        return self.inner(x)

    def _adjoint(self, f: Tensor) -> Tensor:
        return self.inner.adjoint(f)

    def gram(self, x: Tensor) -> Tensor:
        return self.inner.gram(x)

    def _norm(self, like: Tensor) -> Tensor:
        norms = self.inner.norm(like)
        return norms.amax(-1) if norms.ndim else norms

    def data_step(self, f: Tensor) -> DataStep | None:
        if (step := self.inner.data_step(f)) is None:
            return None
        ones = [1] * self.inner.ndim
        return lambda v, damping: step(v, damping.expand(*v.shape[: -len(ones)], *ones))

    def preconditioner(self, like: Tensor) -> Preconditioner:
        B = self.inner.preconditioner(like)
        return B if B.ndim or not B.values.ndim else B._replace(values=B.values.amax(-1))


class Stack(Operator):
    """Several measurements of one image, each flattened, in a row: `(..., *shape)` to `(..., m)`.

    A solver also takes the measurements as a list with one entry per operator. Scale an operator
    and its data by 1/σ where their noise differs from the others'.

    >>> A = operators.Stack(operators.Identity((4, 4)), operators.Downsample((4, 4), 2))
    >>> [tuple(part.shape) for part in A.split(A(torch.rand(4, 4)))]
    [(4, 4), (2, 2)]
    """

    self_contained = True

    def __init__(self, *operators: Operator) -> None:
        for A in operators:
            _check_operator(A, "each argument of Stack")
        shapes = {A.shape for A in operators}
        if len(shapes) != 1:
            raise ValueError(f"Stack needs operators for images of one shape, got {sorted(shapes)}")
        super().__init__(operators[0].shape, None)
        self.parts = nn.ModuleList(operators)
        self.batch_shape = tuple(torch.broadcast_shapes(*(A.batch_shape for A in operators)))
        self.opaque = any(A.opaque for A in operators)
        with torch.no_grad():
            images = [A._default_image() for A in operators]
            measured = [A(x) for A, x in zip(operators, images)]
        self._shapes = [tuple(f.shape[len(A.batch_shape) :]) for A, f in zip(operators, measured)]
        # One part's complex data must not make the others' images complex.
        self._real = any(map(Tensor.is_complex, measured)) and not any(
            map(Tensor.is_complex, images)
        )
        self.measurement_shape = (sum(map(math.prod, self._shapes)),)

    def join(self, parts: Sequence[Any]) -> Tensor:
        """One tensor of measurements, from one for each operator."""
        if len(parts) != len(self._shapes):
            raise ValueError(f"f must list {len(self._shapes)} measurements, got {len(parts)}")
        flat = [
            A._accept(f, "f", shape).flatten(-len(shape))
            for A, f, shape in zip(self._operators, parts, self._shapes)
        ]
        lead = torch.broadcast_shapes(*(f.shape[:-1] for f in flat))
        return torch.cat([f.expand(*lead, f.shape[-1]) for f in flat], -1)

    def split(self, f: Tensor) -> list[Tensor]:
        """The inverse of `join`."""
        pieces = self.check_measurements(f).split([math.prod(shape) for shape in self._shapes], -1)
        return [piece.unflatten(-1, shape) for piece, shape in zip(pieces, self._shapes)]

    @property
    def _operators(self) -> list[Any]:
        return list(self.parts)

    def _forward(self, x: Tensor) -> Tensor:
        return self.join([A(x) for A in self._operators])

    def _adjoint(self, f: Tensor) -> Tensor:
        first, *others = (A.adjoint(part) for A, part in zip(self._operators, self.split(f)))
        x = sum(others, first)
        return x.real.to(real_dtype(f)) if self._real else x


def _check_operator(A: Any, name: str) -> None:
    if not isinstance(A, Operator):
        raise TypeError(f"{name} must be a torchtv operator, got {type(A).__name__}")

"""Products and multiples of operators."""

import torch
from torch import Tensor

from torchtv._checks import check_finite
from torchtv._tensors import is_concrete, match_precision, register
from torchtv.operators.base import DataStep, Operator


class Product(Operator):
    """`outer @ inner`: apply `inner`, then `outer`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__(inner.shape, outer.measurement_shape)
        produced = inner.measurement_shape
        if produced is not None:
            if produced[-len(outer.shape) :] != outer.shape:
                raise ValueError(
                    f"in A @ B, A takes shape {outer.shape} but B gives {produced}; they must match"
                )
            if outer.measurement_shape is not None:
                self.measurement_shape = produced[: -len(outer.shape)] + outer.measurement_shape
        self.outer, self.inner = outer, inner
        extra = len(produced) - len(outer.shape) if produced else 0
        outer_batch = outer.batch_shape[: max(len(outer.batch_shape) - extra, 0)]
        self.batch_shape = tuple(torch.broadcast_shapes(outer_batch, inner.batch_shape))
        self.opaque = outer.opaque or inner.opaque

    def _forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def _adjoint(self, f: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(f))

    def gram(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.gram(self.inner(x)))


class Scaled(Operator):
    """`factor * inner`, which keeps every short cut of `inner`."""

    def __init__(self, inner: Operator, factor: float | Tensor) -> None:
        super().__init__(inner.shape, inner.measurement_shape)
        if not isinstance(factor, Tensor):
            dtype = torch.complex128 if isinstance(factor, complex) else torch.float64
            device = next((x.device for x in inner._tensors()), None)
            factor = torch.tensor(factor, dtype=dtype, device=device)
        check_finite(factor, "factor")
        if factor.ndim or (is_concrete(factor) and factor == 0):
            raise ValueError(f"an operator is scaled by one non-zero number, got {factor}")
        self.inner = inner
        self.factor: Tensor
        register(self, "factor", factor)
        self.batch_shape, self.opaque = inner.batch_shape, inner.opaque

    def _forward(self, x: Tensor) -> Tensor:
        return match_precision(self.factor, x) * self.inner(x)

    def _adjoint(self, f: Tensor) -> Tensor:
        return self.inner.adjoint(match_precision(self.factor, f).conj() * f)

    def gram(self, x: Tensor) -> Tensor:
        if self.factor.is_complex():  # the adjoint then makes real images complex
            return super().gram(x)
        mapped = self.inner.gram(x)
        return match_precision(self.factor, mapped).square() * mapped

    def _norm(self, like: Tensor) -> Tensor:
        return match_precision(self.factor, like).abs() * self.inner.norm(like)

    def spectrum(self, like: Tensor) -> Tensor | None:
        spectrum = self.inner.spectrum(like)
        return (
            None if spectrum is None else spectrum * match_precision(self.factor, like).abs() ** 2
        )

    def data_step(self, f: Tensor) -> DataStep | None:
        factor = match_precision(self.factor, f)
        step = self.inner.data_step(f / factor)
        return None if step is None else lambda v, damping: step(v, damping / factor.abs() ** 2)

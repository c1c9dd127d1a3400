"""The operators that `@`, `*`, `+` and `.H` make, and the base of all that wrap another."""

from collections.abc import Callable, Iterable
from typing import Self

import torch
from torch import Tensor

from torchtv.common.checks import check_finite
from torchtv.common.tensors import is_concrete, match_precision, register
from torchtv.operators.base import Alternative, DataStep, Operator, is_host_number
from torchtv.operators.core.preconditioner import Preconditioner
from torchtv.operators.traits import Traits


class Product(Operator):
    """`outer @ inner`: apply `inner`, then `outer`."""

    self_contained = True

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__((1,), outer.measurement_shape)
        self.shape, produced = inner.shape, inner.measurement_shape  # an adjoint's may be any
        if produced is not None and outer.shape:
            if produced[-len(outer.shape) :] != outer.shape:
                raise ValueError(
                    f"in A @ B, A takes shape {outer.shape} but B gives {produced}; they must match"
                )
            if outer.measurement_shape is not None:
                self.measurement_shape = produced[: -len(outer.shape)] + outer.measurement_shape
        self.outer, self.inner = outer, inner
        extra = len(produced) - len(outer.shape) if produced and outer.shape else 0
        outer_batch = outer.batch_shape[: max(len(outer.batch_shape) - extra, 0)]
        self.batch_shape = tuple(torch.broadcast_shapes(outer_batch, inner.batch_shape))
        self.opaque = outer.opaque or inner.opaque
        self.traits = Traits(is_empty_outside=inner.traits.is_empty_outside)

    def _forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def _adjoint(self, f: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(f))

    def gram(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.gram(self.inner(x)))

    def coverage(self, like: Tensor) -> Tensor | None:
        return self.inner.coverage(like)


class Wrapper(Operator):
    """It takes `inner`'s shapes and hints, and the traits that a change of the readings keeps."""

    def __init__(self, inner: Operator) -> None:
        super().__init__((1,), inner.measurement_shape)
        self.inner, self.shape, self.batch_shape = inner, inner.shape, inner.batch_shape
        self.opaque, self.mixes_channels = inner.opaque, inner.mixes_channels
        self.traits = inner.traits._replace(direct=False, is_identity=False, gives_picture=False)

    def coverage(self, like: Tensor) -> Tensor | None:
        return self.inner.coverage(like)

    def spare_readouts(self, like: Tensor) -> Tensor | None:
        return self.inner.spare_readouts(like)

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        channels = self.inner._sample_shape[: self.mixes_channels]
        return (*channels, *self.shape)


class Scaled(Wrapper):
    """`factor * inner`, which keeps every short cut of `inner`."""

    self_contained = True

    def __init__(self, inner: Operator, factor: float | Tensor) -> None:
        super().__init__(inner)
        self.traits = inner.traits._replace(is_identity=False)
        if not isinstance(factor, Tensor):
            dtype = torch.complex128 if isinstance(factor, complex) else torch.float64
            factor = torch.tensor(factor, dtype=dtype, device="cpu")
        check_finite(factor, "factor")
        if factor.ndim or (is_concrete(factor) and factor == 0):
            raise ValueError(f"an operator is scaled by one non-zero number, got {factor}")
        self.factor: Tensor
        register(self, "factor", factor)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A plain number stays on the host, where any device can use it and float64 exists."""
        factor = self.factor
        if not is_host_number(factor) or factor.requires_grad or fn(torch.zeros(())).is_cpu:
            return super()._apply(fn, recurse)
        place = factor.data_ptr()
        return super()._apply(
            lambda x: x if x.ndim == 0 and x.data_ptr() == place else fn(x), recurse
        )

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

    def alternatives(self, f: Tensor) -> Iterable[Alternative]:
        return (x._replace(operator=x.operator * self.factor) for x in self.inner.alternatives(f))

    def preconditioner(self, like: Tensor) -> Preconditioner:
        return self.inner.preconditioner(like).times(match_precision(self.factor, like).abs())

    def data_step(self, f: Tensor) -> DataStep | None:
        factor = match_precision(self.factor, f)
        step = self.inner.data_step(f / factor)
        return None if step is None else lambda v, damping: step(v, damping / factor.abs() ** 2)

    def gradient_step(self, f: Tensor) -> DataStep | None:
        factor = match_precision(self.factor, f)
        step = self.inner.gradient_step(f / factor)
        return None if step is None else lambda u, tau: step(u, tau * factor.abs() ** 2)


class Sum(Operator):
    """`first + second`, which take the same images to the same measurements."""

    self_contained = True

    def __init__(self, first: Operator, second: Operator) -> None:
        shapes = {A.measurement_shape for A in (first, second)} - {None}
        if first.shape != second.shape or len(shapes) > 1:
            raise ValueError(
                f"in A + B, A maps {first.extra_repr()} but B maps {second.extra_repr()}; "
                "they must match. To list their measurements side by side, use Stack(A, B)"
            )
        if first.mixes_channels != second.mixes_channels:
            raise ValueError("in A + B, both or neither must have several sets of coil maps")
        super().__init__((1,), next(iter(shapes), None))
        self.shape, self.first, self.second = first.shape, first, second
        self.batch_shape = tuple(torch.broadcast_shapes(first.batch_shape, second.batch_shape))
        self.opaque, self.mixes_channels = first.opaque or second.opaque, first.mixes_channels

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self.first._sample_shape

    def _forward(self, x: Tensor) -> Tensor:
        return self.first(x) + self.second(x)

    def _adjoint(self, f: Tensor) -> Tensor:
        one, other = self.first.adjoint(f), self.second.adjoint(f)
        if one.is_complex() != other.is_complex() and f.is_complex():  # one takes real images only
            return one.real + other.real
        return one + other


class Adjoint(Operator):
    """`inner.H`. Its `shape` is that of the measurements, or empty if `inner` does not know it."""

    self_contained = True

    def __init__(self, inner: Operator) -> None:
        super().__init__((1,), inner._sample_shape)
        self.shape, self.inner = inner.measurement_shape or (), inner
        self.batch_shape, self.opaque = inner.batch_shape, inner.opaque

    @property
    def H(self) -> Operator:
        return self.inner

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(x)

    def adjoint(self, f: Tensor) -> Tensor:
        return self.inner(f)

    def norm(self, like: Tensor | None = None) -> Tensor:
        return self.inner.norm(None if like is None else self.inner.image_like(like))

    def check_adjoint(self, like: Tensor | None = None) -> float:
        return self.inner.check_adjoint(None if like is None else self.inner.image_like(like))

"""What every measurement operator is, with the products and multiples that `@` and `*` make."""

from __future__ import annotations  # PyTorch 2.9 cannot compile `X | None` on a nested function

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchtv._checks import broadcasts_to, check_finite, check_same_device, image_shape
from torchtv._tensors import (
    as_float,
    divide,
    full_precision,
    inner,
    is_concrete,
    match_precision,
    pad_dims,
    real_dtype,
    register,
)
from torchtv.operators.cache import Cache, Version
from torchtv.operators.preconditioner import Preconditioner, probe
from torchtv.operators.probing import top_eigenvector, white_noise

T = TypeVar("T")

#: Maps an image v and a damping ε ≥ 0 of shape (..., 1, 1) to argmin_z ‖Az − f‖² + ε‖z − v‖².
DataStep = Callable[[Tensor, Tensor], Tensor]

_NORM_MARGIN = 1.01  # Lanczos approaches the norm from below


class Operator(nn.Module):
    """A linear map A from images `(..., *shape)` to measurements `(..., *measurement_shape)`.

    `A(x)` measures and `A.adjoint(f)` applies Aᴴ. `A @ B` composes and `2 * A` scales. A subclass
    writes `_forward` and `_adjoint`, and overrides `data_step` or `spectrum` if it knows a
    short cut. Operators compute in the precision of their input.

    >>> A = 2 * operators.Identity((4, 4))
    >>> float(A.norm())
    2.0
    """

    #: The leading dimensions along which the operator itself varies, as with a mask per sample.
    batch_shape: tuple[int, ...] = ()
    #: True if the map depends on things the module cannot see, such as a closure.
    opaque: bool = False
    #: True if the map joins the dimension before `shape`, so that channels are one problem.
    mixes_channels: bool = False
    #: True for random projections, from which no image with few edges can hide.
    incoherent: bool = False
    #: True if every pixel is measured directly, so that TV is all the work there is.
    direct: bool = False

    def __init__(self, shape: tuple[int, ...], measurement_shape: tuple[int, ...] | None) -> None:
        super().__init__()
        self.shape = image_shape(shape)
        self.measurement_shape = measurement_shape
        self._cache = Cache()

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, f: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """Return Ax."""
        x = self._accept(x, "x", self.shape)
        with full_precision(x):
            return self._forward(x)

    def adjoint(self, f: Tensor) -> Tensor:
        """Return Aᴴf, the back-projection."""
        f = self.check_measurements(f)
        with full_precision(f):
            return self._adjoint(f)

    def gram(self, x: Tensor) -> Tensor:
        """Return AᴴAx."""
        return self.adjoint(self(x))

    def check_measurements(self, f: Any) -> Tensor:
        """Return `f` as a floating-point tensor, or raise if its shape or device does not fit."""
        f = f.filled(0) if not isinstance(f, Tensor) and np.ma.isMaskedArray(f) else f
        return self._accept(f, "f", self.measurement_shape)

    def image_like(self, f: Tensor) -> Tensor:
        """Zeros with the shape, dtype and device of Aᴴf; they take no memory."""
        if self.opaque or self.measurement_shape is None or not is_concrete(f) or not f.numel():
            image = self.adjoint(f)
            return image.new_zeros(()).expand(image.shape)
        lead = f.shape[: f.ndim - len(self.measurement_shape)]

        def kind() -> tuple[torch.dtype, torch.Size]:
            image = self.adjoint(f)
            return image.dtype, image.shape

        dtype, shape = self.cached(f"kind {lead}", f, kind)
        return f.new_zeros((), dtype=dtype).expand(shape)

    def data_step(self, f: Tensor) -> DataStep | None:
        """The map (v, ε) ↦ v + Aᴴ(AAᴴ + εI)⁻¹(f − Av), or None if it is not cheap."""

        def find_bound() -> Tensor | None:
            return self.frame_bound(self.image_like(f))

        bound = find_bound() if self.opaque else self.cached("frame for data", f, find_bound)
        if bound is None:
            return None
        bound = pad_dims(bound, self.ndim)
        return lambda v, damping: v + divide(self.adjoint(f - self(v)), bound + damping)

    def preconditioner(self, like: Tensor) -> Preconditioner:
        """A B ⪰ AAᴴ that is cheap to invert, found by probing. A data step takes its place."""

        def find() -> Preconditioner:
            image = like.new_zeros(self._probe_shape(like))
            f = self(image)
            ranks = (self.ndim, f.ndim - (image.ndim - self.ndim))
            return probe(self, self.adjoint, image, f, ranks)

        return self.cached("preconditioner", like, find)

    def exposes_noise(self, like: Tensor) -> bool:
        """Whether noise is worth estimating: whether it shows in the data, or is amplified."""
        parts = [x for x in self.children() if isinstance(x, Operator)]
        return any(part.exposes_noise(like) for part in parts) if parts else True

    def spare_readouts(self, like: Tensor) -> Tensor | None:
        """Whole readouts for the noise estimate to predict, where each shares one model error.

        The mask broadcasts against the measurements. B must not join what it separates.
        """
        return None

    def coverage(self, like: Tensor) -> Tensor | None:
        """1 for the pixels in the field of view and 0 for the rest; None if all are in it.

        The stopping rule does not wait for pixels outside it. A hole to be inpainted is inside.
        """
        return None

    def spectrum(self, like: Tensor) -> Tensor | None:
        """The eigenvalues of AᴴA on the grid of `fftn`, if the FFT diagonalises it."""
        return None

    def norm(self, like: Tensor | None = None) -> Tensor:
        """‖A‖₂, exact where it is known and otherwise estimated about 1% too high.

        `like` is an image that gives the dtype, the device and, for an operator that varies
        along the batch, the batch shape of the result.
        """
        like = self._default_image() if like is None else like
        return self.cached("norm", like, lambda: self._norm(like))

    def gain(self, like: Tensor) -> Tensor:
        """‖Ax‖/‖x‖ for zero-mean white noise x: how strongly A sees a typical pixel."""

        def measure() -> Tensor:
            noise = self._probe(like)
            return self._amplification(noise - noise.mean(self._image_dims, keepdim=True))

        return self.cached("gain", like, measure)

    def flat_response(self, like: Tensor) -> Tensor:
        """The measurements of an image of ones."""
        return self.cached("flat", like, lambda: self(like.new_ones(self._probe_shape(like))))

    def measured(self, like: Tensor) -> Tensor:
        """Which entries of the measurements can be other than zero."""

        def find() -> Tensor:
            noise = self._probe(like)
            return (self(noise) != 0) | (self(noise.exp()) != 0)

        return self.cached("measured", like, find)

    def frame_bound(self, like: Tensor) -> Tensor | None:
        """The c with AAᴴ = cI on the range of A, or None if there is none or it may not last."""

        def test() -> Tensor | None:
            seen = self.gram(self._probe(like))
            if not is_concrete(seen) or seen.requires_grad:
                return None
            seen = divide(seen, seen.abs().amax(self._image_dims, keepdim=True))
            again = self.gram(seen)
            bound = divide(inner(seen, again, self.ndim), inner(seen, seen, self.ndim))
            error = divide(again, bound) - seen
            tolerance = (100 * torch.finfo(real_dtype(like)).eps) ** 2
            tight = inner(error, error, self.ndim) <= tolerance * inner(seen, seen, self.ndim)
            return bound.reshape(seen.shape[: -self.ndim]) if tight.all() else None

        return self.cached("frame", like, test)

    def check_adjoint(self, like: Tensor | None = None) -> float:
        """Test ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ on noise: return the relative mismatch, or raise if it is large.

        `like` is an image that gives the dtype and the device.
        """
        like = self._default_image() if like is None else like
        left, right = self.adjoint_products(like)
        mismatch = abs(left - right) / abs(left) if left else abs(right)
        if not mismatch < 0.3 * math.sqrt(torch.finfo(real_dtype(like)).eps):
            raise ValueError(
                f"adjoint does not match forward: expected <Ax, y> = <x, adjoint(y)>, got "
                f"{left:.6g} and {right:.6g}; check its scaling, or pass "
                "adjoint=None to derive it by autograd"
            )
        return mismatch

    @torch.no_grad()
    def adjoint_products(self, like: Tensor) -> tuple[float, float]:
        """⟨Ax, y⟩ and ⟨x, Aᴴy⟩ for noise x, and a y that is Ax plus as much noise."""
        x = self._probe(like)
        measured = self(x)
        size = measured.abs().square().mean().sqrt()
        y = measured + size * white_noise(measured.shape, measured, salt=1)
        left, right = (measured.conj() * y).real.sum(), (x.conj() * self.adjoint(y)).real.sum()
        return float(left), float(right)

    def cached(self, name: str, like: Tensor, build: Callable[[], T]) -> T:
        """Return `build()`, remembered until this operator changes."""
        if torch.compiler.is_compiling():
            return build()

        def look() -> Version | None:
            return Version.of(self._tensors(), self(self._probe(like)) if self.opaque else None)

        kind = (like.dtype, like.device, self._probe_shape(like))
        return self._cache.get(name, kind, build, like, look)

    @property
    def is_built_in(self) -> bool:
        """Whether only torchtv's own code runs in it."""
        parts = self.modules()
        return not self.opaque and all(type(x).__module__.startswith("torchtv.") for x in parts)

    @property
    def ndim(self) -> int:
        """The number of trailing image dimensions that the map joins."""
        return len(self.shape) + self.mixes_channels

    @property
    def shared(self) -> bool:
        """Whether every sample is known to see the same map, so that a batch may be split."""
        return not (self.opaque or self.batch_shape)

    def __matmul__(self, other: Any) -> Any:
        return Product(self, other) if isinstance(other, Operator) else self(other)

    def __mul__(self, factor: float | Tensor) -> Operator:
        return Scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float | Tensor) -> Operator:
        return self * (1 / divisor)

    def extra_repr(self) -> str:
        return f"{self.shape} -> {self.measurement_shape or '...'}"

    def _norm(self, like: Tensor) -> Tensor:
        if (spectrum := self.spectrum(like)) is not None:
            return spectrum.amax(self._image_dims).sqrt()
        if (bound := self.frame_bound(like)) is not None:
            return bound.sqrt()
        with torch.no_grad():
            direction = top_eigenvector(self.gram, self._probe(like), self.ndim)
        return _NORM_MARGIN * self._amplification(direction)

    def _amplification(self, x: Tensor) -> Tensor:
        lead = x.ndim - self.ndim
        size = torch.linalg.vector_norm(x.flatten(lead), dim=-1)
        return divide(torch.linalg.vector_norm(self(x).flatten(lead), dim=-1), size)

    @property
    def _image_dims(self) -> tuple[int, ...]:
        return tuple(range(-self.ndim, 0))

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self.shape

    def _probe_shape(self, like: Tensor) -> tuple[int, ...]:
        return tuple(like.shape) if self.opaque else (*self.batch_shape, *self._sample_shape)

    def _probe(self, like: Tensor) -> Tensor:
        shape = self._probe_shape(like)
        return white_noise(shape[-self.ndim :], like).expand(shape).contiguous()

    def _default_image(self) -> Tensor:
        """An image of the kind that the adjoint returns, judged by the operator's own tensors."""
        tensors = self._tensors()
        tensors = [x for x in tensors if not x.is_cpu] or tensors
        double = any(real_dtype(x) == torch.float64 for x in tensors)
        device = tensors[0].device if tensors else None
        dtype = torch.float64 if double else torch.get_default_dtype()
        return self.gram(
            torch.zeros(*self.batch_shape, *self._sample_shape, dtype=dtype, device=device)
        )

    def _tensors(self) -> list[Tensor]:
        """As `parameters()` and `buffers()`, which are several times slower."""
        tables = [table for part in self.modules() for table in (part._parameters, part._buffers)]
        return [x for table in tables for x in table.values() if x is not None]

    def _accept(self, value: Any, name: str, trailing: tuple[int, ...] | None) -> Tensor:
        x = as_float(value, name)
        if trailing is not None:
            lead = x.shape[: -len(trailing)]
            if x.shape[-len(trailing) :] != trailing or (
                name == "f" and not broadcasts_to(self.batch_shape, lead)
            ):
                expected = ", ".join(map(str, (*self.batch_shape, *trailing)))
                raise ValueError(
                    f"{name} must have shape (..., {expected}) for this {type(self).__name__}, "
                    f"got {tuple(x.shape)}"
                )
        for own in (*self._parameters.values(), *self._buffers.values()):
            if own is not None and not _is_host_number(own):
                check_same_device(x, name, own, "the operator A")
        return x

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Let `.to(dtype)` change precision only: by default it would drop imaginary parts."""

        def convert(x: Tensor) -> Tensor:
            moved = fn(x.real if x.is_complex() else x)
            if x.is_complex():
                return x.to(moved.device, moved.dtype.to_complex())
            return moved.real.contiguous() if moved.is_complex() else moved

        self._cache = Cache()
        with torch.inference_mode(False), torch.no_grad():
            return super()._apply(convert, recurse)


def _is_host_number(x: Tensor) -> bool:
    return x.ndim == 0 and x.is_cpu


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

    def coverage(self, like: Tensor) -> Tensor | None:
        return self.inner.coverage(like)


class Scaled(Operator):
    """`factor * inner`, which keeps every short cut of `inner`."""

    def __init__(self, inner: Operator, factor: float | Tensor) -> None:
        super().__init__(inner.shape, inner.measurement_shape)
        if not isinstance(factor, Tensor):
            dtype = torch.complex128 if isinstance(factor, complex) else torch.float64
            factor = torch.tensor(factor, dtype=dtype, device="cpu")
        check_finite(factor, "factor")
        if factor.ndim or (is_concrete(factor) and factor == 0):
            raise ValueError(f"an operator is scaled by one non-zero number, got {factor}")
        self.inner = inner
        self.factor: Tensor
        register(self, "factor", factor)
        self.batch_shape, self.opaque = inner.batch_shape, inner.opaque
        self.incoherent, self.direct = inner.incoherent, inner.direct
        self.mixes_channels = inner.mixes_channels

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self.inner._sample_shape

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A plain number stays on the host, where any device can use it and float64 exists."""
        factor = self.factor
        if not _is_host_number(factor) or factor.requires_grad or fn(torch.zeros(())).is_cpu:
            return super()._apply(fn, recurse)
        return super()._apply(lambda x: x if x._base is factor or x is factor else fn(x), recurse)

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

    def coverage(self, like: Tensor) -> Tensor | None:
        return self.inner.coverage(like)

    def spare_readouts(self, like: Tensor) -> Tensor | None:
        return self.inner.spare_readouts(like)

    def preconditioner(self, like: Tensor) -> Preconditioner:
        return self.inner.preconditioner(like).times(match_precision(self.factor, like).abs())

    def data_step(self, f: Tensor) -> DataStep | None:
        factor = match_precision(self.factor, f)
        step = self.inner.data_step(f / factor)
        return None if step is None else lambda v, damping: step(v, damping / factor.abs() ** 2)

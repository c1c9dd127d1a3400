"""What every measurement operator is: a map with its adjoint, its algebra and its short cuts."""

from __future__ import annotations  # PyTorch 2.9 cannot compile `X | None` on a nested function

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchtv.common import probing
from torchtv.common.checks import broadcasts_to, check_same_device, image_shape
from torchtv.common.exporting import once
from torchtv.common.fft import forward_fft
from torchtv.common.internals import own_tensors
from torchtv.common.tensors import (
    as_float,
    divide,
    full_precision,
    is_concrete,
    pad_dims,
    real_dtype,
    white_noise,
)
from torchtv.kernels.recording import is_recording, recorded
from torchtv.operators.core.cache import Cache, cached, probed
from torchtv.operators.core.preconditioner import Preconditioner, probe
from torchtv.operators.traits import Traits

T = TypeVar("T")
#: Maps an image v and a damping ε ≥ 0 of shape (..., 1, 1) to argmin_z ‖Az − f‖² + ε‖z − v‖².
DataStep = Callable[[Tensor, Tensor], Tensor]

MAP = ("forward", "adjoint", "_forward", "_adjoint")
#: What a class knows of its own map, and a subclass with another map does not inherit.
_SHORT_CUTS = (
    *("gram", "data_step", "gradient_step", "preconditioner", "spectrum", "frame_bound"),
    *("gain", "flat_response", "image_like", "_norm", "_adjoint_spectrum"),
)


class Alternative(NamedTuple):
    """An operator that may have given the readings instead."""

    kind: str
    #: The slip, to follow "they fit far better if".
    words: str
    operator: Operator
    #: The image's place in that operator's larger one, if it has one.
    inside: tuple[slice, ...] = ()


class Operator(nn.Module):
    """A linear map A from images `(..., *shape)` to measurements `(..., *measurement_shape)`.

    `A(x)` measures, and `A.H(f)` or `A.adjoint(f)` applies Aᴴ. `A @ B` composes, `A + B` adds and
    `2 * A` scales. A subclass writes `_forward` and `_adjoint`, and overrides `data_step` or
    `spectrum` if it knows a short cut. One that changes a class's map inherits none of its short
    cuts. Operators compute in the precision of their input.

    >>> A = operators.Identity((4, 4))
    >>> round(float((A.H @ A + 2 * A).norm()), 4)
    3.0
    """

    #: The leading dimensions along which the operator itself varies, as with a mask per sample.
    batch_shape: tuple[int, ...] = ()
    #: True if the map depends on things the module cannot see, such as a closure.
    opaque: bool = False
    #: True if the map joins the dimension before `shape`, so that channels are one problem.
    mixes_channels: bool = False
    traits = Traits()
    #: True if its adjoint needs no test, and it may run in inference mode on any leading
    #: dimensions. It is not inherited.
    self_contained: bool = False
    #: Attributes that hold indices. They are moved and saved like buffers, but are none: a moving
    #: average of a model's buffers would round them.
    index_names: tuple[str, ...] = ()

    def __init__(self, shape: tuple[int, ...], measurement_shape: tuple[int, ...] | None) -> None:
        super().__init__()
        self.shape = image_shape(shape)
        self.measurement_shape = measurement_shape
        self._cache = Cache()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.self_contained = vars(cls).get("self_contained", False)
        for name in _SHORT_CUTS:
            owner: Any = next(kind for kind in cls.__mro__ if name in vars(kind))
            has_map = getattr(owner, "_forward", Operator._forward) is not Operator._forward
            if has_map and any(getattr(owner, x, None) is not getattr(cls, x) for x in MAP):
                setattr(cls, name, vars(Operator)[name])

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, f: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """Return Ax."""
        x = self._accept(x, "x", self.shape)
        with full_precision(x):
            return recorded(self._forward, x) if self._is_recorded else self._forward(x)

    def adjoint(self, f: Tensor) -> Tensor:
        """Return Aᴴf, the back-projection."""
        f = self.check_measurements(f)
        with full_precision(f):
            return recorded(self._adjoint, f) if self._is_recorded else self._adjoint(f)

    def gram(self, x: Tensor) -> Tensor:
        """Return AᴴAx."""
        return self.adjoint(self(x))

    def norm(self, like: Tensor | None = None) -> Tensor:
        """‖A‖₂, exact where it is known and otherwise estimated about 1% too high.

        `like` is an image that gives the dtype, the device and, for an operator that varies
        along the batch, the batch shape of the result.
        """
        like = self._default_image() if like is None else like
        return self.cached("norm", like, lambda: self._norm(like))

    def check_adjoint(self, like: Tensor | None = None) -> float:
        """Test ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ on noise: return the relative mismatch, or raise if it is large.

        `like` is an image that gives the dtype and the device.
        """
        like = self._default_image() if like is None else like
        probing.check_linear(self, self._probe(like))
        left, right = probing.adjoint_products(self, self.adjoint, self._probe(like))
        mismatch = abs(left - right) / abs(left) if left else abs(right)
        if not mismatch < 0.3 * math.sqrt(torch.finfo(real_dtype(like)).eps):
            raise ValueError(
                f"adjoint does not match forward: expected <Ax, y> = <x, adjoint(y)>, got "
                f"{left:.6g} and {right:.6g}; check its scaling, or pass "
                "adjoint=None to derive it by autograd"
            )
        return mismatch

    # The algebra

    @property
    def H(self) -> Operator:
        """The adjoint Aᴴ, as an operator."""
        return _algebra().Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        return _algebra().Product(self, other) if isinstance(other, Operator) else self(other)

    def __add__(self, other: Operator) -> Operator:
        return _algebra().Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: Operator) -> Operator:
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: float | Tensor) -> Operator:
        return _algebra().Scaled(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> Operator:
        return self * -1.0

    def __truediv__(self, divisor: float | Tensor) -> Operator:
        return self * (1 / divisor)

    def as_physics(self) -> Any:
        """This operator as a DeepInverse `LinearPhysics`, for images `(B, C, *shape)`.

        As in DeepInverse, complex images and measurements have their real and imaginary parts as
        channels.
        """
        from torchtv.operators.physics import OperatorPhysics  # it imports DeepInverse

        return OperatorPhysics(self)

    # Short cuts. By default they are found by applying the operator to noise.

    def spectrum(self, like: Tensor) -> Tensor | None:
        """The eigenvalues of AᴴA on the grid of `fftn`, if the FFT diagonalises it."""
        return None

    def data_step(self, f: Tensor) -> DataStep | None:
        """The map (v, ε) ↦ v + Aᴴ(AAᴴ + εI)⁻¹(f − Av), or None if it is not cheap."""

        def find_bound() -> Tensor | None:
            return self.frame_bound(self.image_like(f))

        bound = find_bound() if self.opaque else self.cached("frame for data", f, find_bound)
        if bound is None:
            return None
        bound = pad_dims(bound, self.ndim)
        return lambda v, damping: v + divide(self.adjoint(f - self(v)), bound + damping)

    def gradient_step(self, f: Tensor) -> DataStep | None:
        """The map (u, τ) ↦ u − τAᴴ(Au − f), if it has a faster way than A and Aᴴ."""
        return None

    def preconditioner(self, like: Tensor) -> Preconditioner:
        """A B ⪰ AAᴴ that is cheap to invert, found by probing. A data step takes its place."""

        def find(like: Tensor) -> Preconditioner:
            if torch.compiler.is_exporting():
                raise RuntimeError(f"{reason}, which an export cannot; use torchtv.freeze first")
            image = like.new_zeros(self._probe_shape(like))
            f = self(image)
            ranks = (self.ndim, f.ndim - (image.ndim - self.ndim))
            return probe(self, self.adjoint, image, f, ranks)

        reason = f"the steps for this {type(self).__name__} are chosen by looking at its values"
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            return torch.compiler.disable(Operator.preconditioner, reason=reason)(self, like)
        return probed(self, "preconditioner", like, find)

    def frame_bound(self, like: Tensor) -> Tensor | None:
        """The c with AAᴴ = cI on the range of A, or None if there is none or it may not last."""
        return probed(
            self, "frame", like, lambda x: probing.frame_bound(self.gram, self._probe(x), self.ndim)
        )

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

    def spare_readouts(self, like: Tensor) -> Tensor | None:
        """Whole readouts for the noise estimate to predict, where each shares one model error.

        The mask broadcasts against the measurements. B must not join what it separates.
        """
        return None

    def alternatives(self, f: Tensor) -> Iterable[Alternative]:
        """Those that a quick look at one scan `f` does not rule out."""
        return ()

    def coverage(self, like: Tensor) -> Tensor | None:
        """1 for the pixels in the field of view and 0 for the rest; None if all are in it.

        The stopping rule does not wait for pixels outside it. A hole to be inpainted is inside.
        """
        return None

    def _norm(self, like: Tensor) -> Tensor:
        if (spectrum := self.spectrum(like)) is not None:
            return spectrum.amax(self._image_dims).sqrt()
        if (bound := self.frame_bound(like)) is not None:
            return bound.sqrt()
        with torch.no_grad():
            direction = probing.top_eigenvector(self.gram, self._probe(like), self.ndim)
        return probing.NORM_MARGIN * self._amplification(direction)

    def _amplification(self, x: Tensor) -> Tensor:
        lead = x.ndim - self.ndim
        size = torch.linalg.vector_norm(x.flatten(lead), dim=-1)
        return divide(torch.linalg.vector_norm(self(x).flatten(lead), dim=-1), size)

    def _adjoint_spectrum(self, f: Tensor) -> tuple[Tensor, bool]:
        """The FFT of Aᴴf, and whether Aᴴf is real."""
        image = self.adjoint(f)
        return forward_fft(image, self.shape), not image.is_complex()

    # Shapes and tensors

    def check_measurements(self, f: Any) -> Tensor:
        """Return `f` as a floating-point tensor, or raise if its shape or device does not fit."""
        f = f.filled(0) if not isinstance(f, Tensor) and np.ma.isMaskedArray(f) else f
        return self._accept(f, "f", self.measurement_shape)

    def fitted_to(self, f: Tensor) -> Operator:
        """The operator for these measurements, if it left a size open."""
        return self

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

    def cached(self, name: str, like: Tensor, build: Callable[[], T]) -> T:
        """Return `build()`, remembered until this operator changes."""
        if torch.compiler.is_dynamo_compiling() and not self._cache.frozen:
            return build()
        if torch.compiler.is_compiling() and not self._cache.frozen:
            kind = repr((like.dtype, like.device, self._probe_shape(like)))
            return once((self._cache, name, kind), build)
        return cached(self, name, like, build)

    @property
    def ndim(self) -> int:
        """The number of trailing image dimensions that the map joins."""
        return len(self.shape) + self.mixes_channels

    @property
    def shared(self) -> bool:
        """Whether every sample is known to see the same map, so that a batch may be split."""
        return not (self.opaque or self.batch_shape)

    def extra_repr(self) -> str:
        return f"{self.shape} -> {self.measurement_shape or '...'}"

    @property
    def _is_recorded(self) -> bool:
        """Whether `freeze` is tracing it, and keeps its uses whole."""
        return self._cache.frozen is not None and is_recording()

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
        parts = self.modules()
        return [x for part in parts for x in _own_tensors(part) if x is not None]

    def _accept(self, value: Any, name: str, trailing: tuple[int, ...] | None) -> Tensor:
        x = as_float(value, name)
        if trailing:
            lead = x.shape[: -len(trailing)]
            if x.shape[-len(trailing) :] != trailing or (
                name == "f" and not broadcasts_to(self.batch_shape, lead)
            ):
                expected = ", ".join(map(str, (*self.batch_shape, *trailing)))
                raise ValueError(
                    f"{name} must have shape (..., {expected}) for this {type(self).__name__}, "
                    f"got {tuple(x.shape)}"
                )
            if self.batch_shape and name == "x":
                warn_if_crossed(lead, "x", self.batch_shape, "the operator")
        for own in _own_tensors(self):
            if own is not None and not is_host_number(own):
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
        with torch.inference_mode(False), torch.no_grad(), self._indices_as_buffers():
            return super()._apply(convert, recurse)

    def buffers(self, recurse: bool = True) -> Iterator[Tensor]:
        """With the indices, which the `buffers()` of a model that holds the operator leave out."""
        for part in self.modules() if recurse else [self]:
            yield from _indices(part)
        yield from super().buffers(recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self.index_names:
            destination[prefix + name] = getattr(self, name).clone()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        for key in [prefix + name for name in self.index_names]:
            if isinstance(x := state_dict.get(key), Tensor) and x.is_floating_point():
                state_dict[key] = x.round().long()  # from an average of dictionaries
        with self._indices_as_buffers():
            super()._load_from_state_dict(state_dict, prefix, *rest)

    @contextmanager
    def _indices_as_buffers(self) -> Iterator[None]:
        for name in self.index_names:
            self._buffers[name] = vars(self).pop(name)
        try:
            yield
        finally:
            for name in self.index_names:
                vars(self)[name] = self._buffers.pop(name)


def _indices(module: nn.Module) -> list[Tensor]:
    return [getattr(module, name) for name in getattr(type(module), "index_names", ())]


def _own_tensors(module: nn.Module) -> list[Tensor | None]:
    return [*own_tensors(module), *_indices(module)]


def warn_if_crossed(lead: tuple[int, ...], name: str, other: tuple[int, ...], owner: str) -> None:
    """(B, 1) against (B,) pairs every sample with every other's operator."""
    if len(other) == 1 and other[0] > 1 and tuple(lead[-2:]) == (other[0], 1):
        warnings.warn(
            f"{name} has the leading dimensions {tuple(lead)} and {owner} {tuple(other)}, which "
            f"broadcast to {(*lead[:-1], *other)}; for one each, squeeze that axis of {name}, or "
            f"give {owner} one too, as with coils[:, None]",
            stacklevel=4,
        )


def is_host_number(x: Tensor) -> bool:
    return x.ndim == 0 and x.is_cpu


def _algebra() -> Any:
    from torchtv.operators import algebra  # its classes derive from `Operator`

    return algebra

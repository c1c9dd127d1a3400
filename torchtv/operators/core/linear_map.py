"""An operator as a module: its shapes, its tensors and what it remembers of them."""

from __future__ import annotations  # PyTorch 2.9 cannot compile `X | None` on a nested function

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchtv.common.checks import broadcasts_to, check_same_device, image_shape
from torchtv.common.internals import own_tensors
from torchtv.common.tensors import as_float, full_precision, is_concrete, real_dtype, white_noise
from torchtv.operators.core.cache import Cache, cached

T = TypeVar("T")


class LinearMap(nn.Module):
    #: The leading dimensions along which the operator itself varies, as with a mask per sample.
    batch_shape: tuple[int, ...] = ()
    #: True if the map depends on things the module cannot see, such as a closure.
    opaque: bool = False
    #: True if the map joins the dimension before `shape`, so that channels are one problem.
    mixes_channels: bool = False
    #: Attributes that hold indices. They are moved and saved like buffers, but are none: a moving
    #: average of a model's buffers would round them.
    index_names: tuple[str, ...] = ()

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

    def cached(self, name: str, like: Tensor, build: Callable[[], T]) -> T:
        """Return `build()`, remembered until this operator changes."""
        return build() if torch.compiler.is_compiling() else cached(self, name, like, build)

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

    def extra_repr(self) -> str:
        return f"{self.shape} -> {self.measurement_shape or '...'}"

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
            if name in vars(self):  # released pickles hold buffers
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


def is_host_number(x: Tensor) -> bool:
    return x.ndim == 0 and x.is_cpu

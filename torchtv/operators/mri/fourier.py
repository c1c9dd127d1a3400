"""Undersampled Fourier measurements, as in MRI."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv.common.autograd import apply_linear
from torchtv.common.checks import (
    broadcasts_to,
    check_choice,
    check_count,
    check_finite,
    check_same_device,
)
from torchtv.common.devices import is_plain
from torchtv.common.tensors import (
    as_float,
    complex_dtype,
    is_tracked,
    match_precision,
    real_dtype,
    register,
    root,
    times,
)
from torchtv.kernels.sampling import coil_sum
from torchtv.operators.base import Operator, warn_if_crossed
from torchtv.operators.circulant import Circulant
from torchtv.operators.core.preconditioner import Preconditioner
from torchtv.operators.masks import as_mask, masked
from torchtv.operators.traits import Traits


class Fourier(Circulant):
    """f = mask · FFT(x), orthonormal; with coil sensitivities s, f_c = mask · FFT(s_c x).

    Maps `(..., H, W)` to complex k-space `(..., H, W)`, zero where not sampled, or to
    `(..., coils, H, W)` given `coils` of that shape. Leading dimensions of `mask` and `coils`
    broadcast against the batch, which gives each sample its own. With `centered=True` the zero
    frequency and the image's origin are in the middle, as in fastMRI, BART and SigPy. Images come
    back complex unless `real=True`. `ndim=3` transforms volumes `(..., D, H, W)`. With several
    `sets` of maps `(sets, coils, H, W)` from `coil_maps`, images are `(..., sets, H, W)`. A mask
    of lines `(1, W)` serves every row. Reconstructions are 0 where all coils are.

    >>> mask = operators.variable_density_mask((32, 32), ratio=0.25)
    >>> operators.Fourier(mask)(torch.rand(32, 32)).dtype
    torch.complex64
    """

    self_contained = True
    mask: Tensor
    coils: Tensor | None
    sets = 1

    def __init__(
        self,
        mask: Any,
        centered: bool = False,
        *,
        real: bool = False,
        coils: Any = None,
        ndim: int = 2,
        sets: int = 1,
    ) -> None:
        check_choice(ndim, "ndim", (1, 2, 3))
        mask = as_mask(mask)
        if mask.ndim < ndim:
            raise ValueError(
                f"mask must be real with at least {ndim} dimensions, "
                f"got {mask.dtype} of shape {tuple(mask.shape)}"
            )
        if coils is not None and broadcasts_to(mask.shape[-ndim:], np.shape(coils)[-ndim:]):
            grid = tuple(np.shape(coils)[-ndim:])
            if grid != mask.shape[-ndim:]:
                mask = mask.expand(*mask.shape[:-ndim], *grid).contiguous()
        shape = tuple(mask.shape[-ndim:])
        super().__init__(shape, shape)
        self.centered, self.real = centered, real
        self.batch_shape = tuple(mask.shape[:-ndim])
        register(self, "mask", mask)
        check_count(sets, "sets")
        if sets > 1 and (coils is None or np.shape(coils)[-ndim - 2 : -ndim - 1] != (sets,)):
            raise ValueError(f"sets={sets} needs coils of shape (..., {sets}, coils, *{shape})")
        if coils is None:
            self.coils = None
            return
        coils = as_float(coils, "coils")
        if coils.ndim <= ndim or coils.shape[-ndim:] != shape:
            raise ValueError(
                f"coils must have shape (..., coils, {', '.join(map(str, shape))}) like the mask, "
                f"got {tuple(coils.shape)}"
            )
        check_finite(coils, "coils")
        check_same_device(coils, "coils", mask, "mask")
        register(self, "coils", coils)
        self.measurement_shape = tuple(coils.shape[-ndim - 1 :])
        self.sets, self.mixes_channels = sets, sets > 1
        lead = coils.shape[: -self.ndim - 1]
        warn_if_crossed(self.batch_shape, "mask", lead, "coils")
        self.batch_shape = tuple(torch.broadcast_shapes(self.batch_shape, lead))

    def _leaves_open(self, x: Any) -> bool:
        """Whether the mask is one row or column, such as (1, W), that stands for all of x's."""
        if 1 not in self.shape or self.coils is not None or not isinstance(x, Tensor):
            return False
        grid = x.shape[-len(self.shape) :]
        return grid != self.shape and broadcasts_to(self.shape, grid)

    def _accept(self, value: Any, name: str, trailing: tuple[int, ...] | None) -> Tensor:
        return super()._accept(value, name, None if self._leaves_open(value) else trailing)

    def fitted_to(self, f: Tensor) -> Operator:
        if not self._leaves_open(f):
            return self
        mask = self.mask.expand(*self.batch_shape, *f.shape[-len(self.shape) :]).contiguous()
        return Fourier(mask, self.centered, real=self.real, ndim=len(self.shape))

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return (self.sets, *self.shape) if self.sets > 1 else self.shape

    def _fft(self, x: Tensor, inverse: bool = False) -> Tensor:
        if x.numel() == 0:
            return x.to(complex_dtype(x))
        dims, transform = self._axes, torch.fft.ifftn if inverse else torch.fft.fftn
        if not self.centered:
            return transform(x, dim=dims, norm="ortho")
        spectrum = transform(torch.fft.ifftshift(x, dims), dim=dims, norm="ortho")
        return torch.fft.fftshift(spectrum, dims)

    def _per_coil(self, x: Tensor) -> Tensor:
        return x if self.coils is None else x.unsqueeze(-len(self.shape) - 1)

    def _spread(self, x: Tensor) -> Tensor:
        if self.coils is None:
            return x
        x = self._per_coil(x) * match_precision(self.coils, x)
        return x.sum(-self.ndim - 1) if self.sets > 1 else x

    def _combine(self, x: Tensor) -> Tensor:
        if (coils := self.coils) is not None:
            conjugate = self.cached("conj", x, lambda: match_precision(coils, x).conj_physical())
            ndim = len(self.shape)
            if self.sets > 1:
                x = (x.unsqueeze(-self.ndim - 1) * conjugate).sum(-ndim - 1)
            elif is_tracked(conjugate):
                x = coil_sum(x, conjugate, ndim)
            else:
                x = apply_linear(lambda y: coil_sum(y, conjugate, ndim), self._spread, x)
        return x.real if self.real else x

    def _forward(self, x: Tensor) -> Tensor:
        return self._fft(self._spread(x)) * self._per_coil(match_precision(self.mask, x))

    def _adjoint(self, f: Tensor) -> Tensor:
        sampled = masked(f, self._per_coil(self.mask))
        return self._combine(self._fft(sampled, inverse=True))

    def _power(self, like: Tensor) -> Tensor:
        """The squared mask, uncentred: a circulant commutes with the shifts, so they cancel."""
        power = match_precision(self.mask, like).square()
        return torch.fft.ifftshift(power, self._axes) if self.centered else power

    def gram(self, x: Tensor) -> Tensor:
        if self._leaves_open(x):
            return self.adjoint(self(x))
        if self.batch_shape:
            x = x.expand(torch.broadcast_shapes(x.shape, (*self.batch_shape, *self._sample_shape)))

        def response() -> tuple[Tensor, tuple[int, ...]]:
            power, dims = self._power(x), self._axes
            if is_plain(power) and not is_tracked(power):  # along whole readouts the FFTs cancel
                dims = tuple(axis for axis in dims if power.diff(dim=axis).any()) or dims[-1:]
            size = math.prod([self.shape[axis] for axis in dims])  # saves the inverse FFT a pass
            return self._per_coil(power / size).to(complex_dtype(x)), dims

        power, dims = self.cached("gram", x, response)
        spectrum = times(torch.fft.fftn(self._spread(x), dim=dims), power)
        return self._combine(torch.fft.ifftn(spectrum, dim=dims, norm="forward"))

    def _norm(self, like: Tensor) -> Tensor:
        if self.coils is None or self.sets > 1:
            return super()._norm(like)
        # An upper bound, and nearly exact for smooth coils when the low frequencies are sampled.
        coils = match_precision(self.coils, like)
        energy = (coils * coils.conj()).real.sum(-len(self.shape) - 1)
        peak = match_precision(self.mask, like).abs().amax(self._axes)
        return root(energy.amax(self._axes)) * peak

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(
            is_empty_outside=True,
            receivers=1 if self.coils is None else self.coils.shape[-len(self.shape) - 1],
        )

    def coverage(self, like: Tensor) -> Tensor | None:
        def find() -> Tensor:
            assert self.coils is not None
            return (self.coils != 0).any(-len(self.shape) - 1).to(real_dtype(like))

        return None if self.coils is None else self.cached("coverage", like, find)

    def preconditioner(self, like: Tensor) -> Preconditioner:
        return Preconditioner(self.norm(like).square())

    def spectrum(self, like: Tensor) -> Tensor | None:
        if self.coils is not None:
            return None
        power, dims = self._power(like), self._axes
        if not self.real:
            return power
        # In a real image, frequency k also tells frequency −k.
        return (power + power.flip(dims).roll([1] * len(self.shape), dims)) / 2

"""Fourier samples off the grid, as in radial and spiral MRI."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtv.common.autograd import apply_linear
from torchtv.common.checks import check_finite, check_same_device
from torchtv.common.devices import is_plain
from torchtv.common.internals import is_transformed
from torchtv.common.tensors import (
    as_float,
    complex_dtype,
    is_concrete,
    is_tracked,
    match_precision,
    real_dtype,
    register,
)
from torchtv.kernels.sampling import coil_sum
from torchtv.operators.base import DataStep, Operator
from torchtv.operators.core.preconditioner import Preconditioner
from torchtv.operators.mri.gridding import (
    Gridding,
    by_finufft,
    finufft_if_installed,
    is_worth_storing,
)
from torchtv.operators.traits import Traits

_ROUNDING = 1e-3  # by which a stored trajectory may pass the edge of k-space
_MARGIN = 1.9  # AAᴴ was 1.5 to 1.9 times the density, for radial, spiral and random points


class NUFFT(Operator):
    """f[m] = Σₚ x[p] exp(−2πi points[m] · (p − shape // 2))/√pixels.

    Maps `(..., *shape)` to complex `(..., m)`, or with coils to `(..., coils, m)`. On the grid it
    is `Fourier(centered=True)`. It stores its Kaiser-Bessel gridding as a sparse matrix. Where that
    would pass 1 GB, a CPU uses FINUFFT, from the extra `mri`. The relative error
    is about 1e-5 in float32, or 1e-7 times the side of a large image, and 1e-11 in float64.

    Args:
        points: `(..., m, ndim)` in cycles per pixel, from −0.5 to 0.5, in the order of the image's
            axes; leading dimensions give each sample its own.
        shape: the image's.
        coils: sensitivities `(..., coils, *shape)`; leading dimensions give each sample its own.

    >>> A = operators.NUFFT(torch.rand(100, 2) - 0.5, (16, 16))
    >>> A(torchtv.phantom(16)).shape
    torch.Size([100])
    """

    self_contained = True
    points: Tensor
    coils: Tensor | None

    def __init__(self, points: Any, shape: tuple[int, ...], coils: Any = None) -> None:
        super().__init__(shape, None)
        points = as_float(points, "points")
        listed = points.ndim > 1 and points.shape[-1] == self.ndim and points.numel()
        if not listed or points.is_complex():
            raise ValueError(
                f"points must be real with shape (..., m, {self.ndim}), got {points.dtype} of "
                f"shape {tuple(points.shape)}; put all spokes or shots in one list"
            )
        check_finite(points, "points")
        reach = float(points.detach().abs().max()) if is_concrete(points) else 0
        if reach > 0.5 + _ROUNDING and not points.requires_grad:  # training may push them out
            raise ValueError(
                f"points must be in cycles per pixel, from -0.5 to 0.5, but reach {reach:.4g}; "
                "divide radians by 2π, and cycles per field of view by the image's size"
            )
        register(self, "points", points)
        self.batch_shape, self.measurement_shape = tuple(points.shape[:-2]), (points.shape[-2],)
        if coils is None:
            self.coils = None
            return
        coils = as_float(coils, "coils")
        if coils.ndim <= self.ndim or coils.shape[-self.ndim :] != self.shape:
            raise ValueError(
                f"coils must have shape (..., coils, *{self.shape}), got {tuple(coils.shape)}"
            )
        check_finite(coils, "coils")
        check_same_device(coils, "coils", points, "points")
        register(self, "coils", coils)
        self.measurement_shape = (coils.shape[-self.ndim - 1], points.shape[-2])
        try:
            lead = torch.broadcast_shapes(self.batch_shape, coils.shape[: -self.ndim - 1])
        except RuntimeError:
            raise ValueError(
                f"the leading dimensions of points, {tuple(points.shape)}, and of coils, "
                f"{tuple(coils.shape)}, must broadcast"
            ) from None
        self.batch_shape = tuple(lead)

    def _transform(self, x: Tensor, adjoint: bool) -> Tensor:
        """Each trajectory takes the samples that are its own."""
        points = match_precision(self.points, x)
        if points.ndim == 2:
            return self._along(points, "gridding", x, adjoint)
        inner = (1 if adjoint else self.ndim) + (self.coils is not None)
        lead = torch.broadcast_shapes(x.shape[:-inner], points.shape[:-2])
        x = x.expand(*lead, *x.shape[-inner:])
        axes = [k - inner for k in range(2 - points.ndim, 0) if points.shape[k - 2] > 1]
        front = list(range(len(axes)))
        groups = x.movedim(axes, front)[None].flatten(0, len(axes))
        pairs = enumerate(zip(points.flatten(0, -3), groups))
        y = torch.stack([self._along(own, f"gridding {k}", z, adjoint) for k, (own, z) in pairs])
        y = y.reshape(*[x.shape[axis] for axis in axes], *y.shape[1:])
        return y.movedim(front, [x.ndim + axis for axis in axes])

    def _along(self, points: Tensor, key: str, x: Tensor, adjoint: bool) -> Tensor:
        given, wanted = (self.shape, (len(points),))[:: -1 if adjoint else 1]
        stack = x.reshape(-1, *given).to(complex_dtype(x))
        is_fixed = bool(self._cache.frozen) or not (is_tracked(points) or is_transformed(x))
        if not stack.numel():
            y = stack.new_zeros(0, *wanted)
        elif is_fixed and is_worth_storing(points):
            gridding = self.cached(key, x, lambda: Gridding.of(points, self.shape, store=True))
            there, back = (gridding.forward, gridding.adjoint)[:: -1 if adjoint else 1]
            y = apply_linear(there, back, stack)
        elif is_fixed and is_plain(x) and (library := finufft_if_installed()):
            check_finite(points, "points")  # it indexes with them, and they may be overwritten
            there, back = (
                partial(by_finufft, library, points, self.shape, way)
                for way in (adjoint, not adjoint)
            )
            y = apply_linear(there, back, stack)
        else:
            gridding = self.cached(
                f"{key} by rows", x, lambda: Gridding.of(points, self.shape, False)
            )
            y = gridding.adjoint(stack) if adjoint else gridding.forward(stack)
        return y.reshape(*x.shape[: -len(given)], *wanted)

    def _forward(self, x: Tensor) -> Tensor:
        if self.coils is not None:
            x = x.unsqueeze(-self.ndim - 1) * match_precision(self.coils, x)
        return self._transform(x, adjoint=False)

    def _adjoint(self, f: Tensor) -> Tensor:
        x = self._transform(f, adjoint=True)
        if self.coils is None:
            return x
        coils = match_precision(self.coils, x)
        conjugate = self.cached("conj", x, coils.conj_physical)
        if is_tracked(x, conjugate):
            return (x * conjugate).sum(-self.ndim - 1)
        return coil_sum(x, conjugate, self.ndim)

    def data_step(self, f: Tensor) -> DataStep | None:
        return None

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(
            is_empty_outside=True,
            receivers=1 if self.coils is None else self.coils.shape[-len(self.shape) - 1],
        )

    def coverage(self, like: Tensor) -> Tensor | None:
        if self.coils is None:
            return None
        return (self.coils != 0).any(-self.ndim - 1).to(real_dtype(like))

    def preconditioner(self, like: Tensor) -> Preconditioner:
        """The sampling density Σₖ|(AAᴴ)ₘₖ|², the best diagonal (Ong, Uecker and Lustig, 2020)."""

        def build() -> Preconditioner:
            points = match_precision(self.points, like).detach()
            doubled = NUFFT(points - points.round(), tuple(2 * size for size in self.shape))
            overlap = doubled.adjoint(points.new_ones(points.shape[:-1]))
            for axis, size in enumerate(self.shape, -self.ndim):
                lag = torch.arange(2 * size, dtype=points.dtype, device=points.device) - size
                overlap = overlap * (2 - 2 * lag.abs() / size).view(-1, *[1] * (-axis - 1))
            density = _MARGIN * doubled(overlap).real
            if self.coils is not None:
                energy = match_precision(self.coils, like).abs().square().sum(-self.ndim - 1)
                density = density[..., None, :] * energy.amax(self._image_dims)[..., None, None]
            return Preconditioner(density, "entries", 1)

        return self.cached("preconditioner", like, build)

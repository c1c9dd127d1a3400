"""One reconstruction problem, validated and laid out for the algorithms."""

import copy
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv._checks import check_finite, check_positive
from torchtv._tensors import as_float, as_tensor, divide, inner, is_concrete, match_precision
from torchtv.operators.base import DataStep, Operator
from torchtv.operators.foreign import as_operator
from torchtv.problem.layout import Layout
from torchtv.problem.model import Model, check_mu, is_exact
from torchtv.regularizers.differences import Parts
from torchtv.regularizers.regularizer import Regularizer

#: Maps a field and a threshold to a field.
Shrinkage = Callable[[Tensor, Tensor], Tensor]


class Start(NamedTuple):
    """A cheap first estimate, and the units that it reveals."""

    image: Tensor
    #: The constant image that fits the data best.
    flat: Tensor
    #: The size of the image's variations, which sets the scale of penalties and tolerances.
    contrast: Tensor
    #: ‖Ad‖²/‖d‖² along the first descent direction d: a typical non-zero eigenvalue of AᵀA.
    curvature: Tensor


class Problem:
    """minimise TV(u) + (μ/2)‖Au − f‖², or a variant, in the shapes that `Layout` describes.

    A problem lives for one call. It holds whatever the algorithms would otherwise recompute.
    """

    def __init__(self, f: Any, A: Any, model: Model, mu: Any, weight: Any = None) -> None:
        f = as_float(f, "f")
        self.operator: Operator = as_operator(A, f)
        self.given = self.operator.check_measurements(f)
        check_finite(f, "f")
        check_mu(mu)
        if weight is not None:
            check_positive(as_tensor(weight, "weight"), "weight", or_zero=True)
        self.model, self.exact = model, is_exact(mu)
        #: Whether iterative inner solves are differentiated as exact ones, as at a fixed point.
        self.at_fixed_point = False
        self._lay_out(f, self.operator.adjoint(f))
        if self.layout.complex and model.bounds is not None:
            raise ValueError(
                "bounds need real images, got complex ones; with Fourier, pass real=True"
            )
        self.mu = self.layout.per_sample(1.0 if self.exact else mu, "mu")
        self._regularize(None if weight is None else self.layout.per_pixel(weight, "weight"))

    def _lay_out(self, f: Tensor, back_projection: Tensor) -> None:
        operator = self.operator
        joint = operator.mixes_channels or self.model.tv.channels == "coupled"
        self.given, self._example = f, match_precision(back_projection, f).detach()
        self.layout = Layout(back_projection, f, operator.shape, joint)
        self.f = self.layout.pack_measurements(f)
        self.back_projection = self.layout.pack(match_precision(back_projection, f))
        #: Real numbers per sample.
        self.pixels = self.layout.planes * math.prod(operator.shape)
        self._memo: dict[str, Any] = {}

    def _regularize(self, weight: Tensor | None) -> None:
        tv, layout = self.model.tv, self.layout
        couple = layout.complex or tv.channels != "apart"
        self.tv = Regularizer(tv, layout.shape, self.back_projection, weight, couple)
        self.shrink: Shrinkage = self.tv.shrink
        self.shrink_parts = self.tv.shrink_parts

    def chunk(self, samples: slice) -> "Problem":
        """The problem for some of the samples; the operator must be `shared`."""
        rank, chunk = len(self.layout.batch), copy.copy(self)
        f, image = self.given, self.layout.unpack(self.back_projection)
        chunk._lay_out(*(x.reshape(-1, *x.shape[rank:])[samples] for x in (f, image)))
        chunk.mu = self.mu[samples]
        if "start" in self._memo:
            chunk._memo["start"] = Start(*(x[samples] for x in self.start))
        chunk._regularize(None if self.tv.weight is None else self.tv.weight[samples])
        return chunk

    def A(self, u: Tensor) -> Tensor:
        return self.layout.pack_measurements(self.operator(self.layout.unpack(u)))

    def At(self, f: Tensor) -> Tensor:
        return self.layout.pack(self.operator.adjoint(self.layout.unpack_measurements(f)))

    def gram(self, u: Tensor) -> Tensor:
        return self.layout.pack(self.operator.gram(self.layout.unpack(u)))

    def data_gradient(self, u: Tensor) -> Tensor:
        """Aᵀ(Au − f)."""
        return self.gram(u) - self.back_projection

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """The inner product per sample of two images, fields or measurements."""
        product = inner(x, y, self.layout.ndim)
        return product.sum(0) if x.ndim > self.f.ndim else product

    def length(self, x: Tensor) -> Tensor:
        """The 2-norm per sample of an image, a field or measurements."""
        x = torch.view_as_real(x).flatten(-2) if x.is_complex() else x
        lengths = torch.linalg.vector_norm(x, dim=self.layout.dims, keepdim=True)
        return torch.linalg.vector_norm(lengths, dim=0) if x.ndim > self.f.ndim else lengths

    def distance(self, x: Parts, y: Parts) -> Tensor:
        """The 2-norm per sample of the difference of two fields."""
        return functools.reduce(torch.hypot, (self.length(a - b) for a, b in zip(x, y)))

    def objective(self, u: Tensor) -> Tensor:
        """The model's value per sample. Constraints add nothing to it."""
        if self.exact:
            return self.tv.value(u)
        residual = self.A(u) - self.f
        if self.model.fidelity == "l1":
            return self.tv.value(u) + self.mu * residual.abs().sum(-1, keepdim=True)
        return self.tv.value(u) + self.mu / 2 * self.dot(residual, residual)

    def damping(self, penalty: Tensor, mu: Tensor) -> Tensor:
        """The ε of the data step that minimises (μ/2)‖Az − f‖² + (penalty/2)‖z − v‖²."""
        return torch.zeros_like(penalty) if self.exact else penalty / mu

    def data_step_for(self, f: Tensor) -> DataStep | None:
        """The operator's exact data step towards packed measurements `f`, if it has one."""
        layout = self.layout
        step = self.operator.data_step(layout.unpack_measurements(f))
        if step is None:
            return None
        return lambda v, damping: layout.pack(step(layout.unpack(v), layout.for_operator(damping)))

    @property
    def data_step(self) -> DataStep | None:
        return self.once("data_step", lambda: self.data_step_for(self.f))

    @property
    def spectrum(self) -> Tensor | None:
        return self.once("spectrum", lambda: self.operator.spectrum(self._example))

    @property
    def squared_norm(self) -> Tensor:
        """‖A‖² per sample; 1 for an operator that measures nothing."""
        return self.once("norm", lambda: self._positive(self.operator.norm(self._example)) ** 2)

    @property
    def gain(self) -> Tensor:
        return self.once("gain", lambda: self._positive(self.operator.gain(self._example)))

    @property
    def flat_response(self) -> Tensor:
        """A applied to an image of ones."""
        response = self.once("flat", lambda: self.operator.flat_response(self._example))
        response = response.to(self.f.dtype)
        return self.layout.pack_measurements(response.expand(self.given.shape))

    @property
    def mean_weight(self) -> Tensor | float:
        """The typical size of TV's multipliers."""
        if self.tv.weight is None:
            return 1.0
        mean = self.tv.weight.mean(self.layout.dims, keepdim=True)
        return torch.where(mean > 0, mean, 1)

    @property
    def sampling_ratio(self) -> Tensor:
        """Roughly the number of measurements per pixel: the mean eigenvalue over a typical one."""
        return (self.gain**2 / self.start.curvature).clamp(0.01, 0.99)

    @property
    def measured_share(self) -> Tensor:
        """The number of measurements per pixel, by counting them."""

        def count() -> Tensor:
            measured = self.operator.measured(self._example).expand(self.given.shape)
            total = self.layout.pack_measurements(measured).sum(-1, keepdim=True)
            numbers = (1 + self.f.is_complex()) * total.to(self.mu.dtype)
            return (numbers / self.pixels).clamp(0.01, 0.9)

        return self.once("share", count)

    @property
    def start(self) -> Start:
        return self.once("start", self._estimate)

    def warn_if_blind_to_mean(self) -> None:
        if not is_concrete(self.f):
            return
        if (self.length(self.flat_response) <= 1e-4 * self.pixels**0.5 * self.gain).any():
            warnings.warn(
                "A does not measure the image's mean, so the brightness of the result is "
                "arbitrary; add a constant row, or sample the zero frequency",
                stacklevel=4,
            )

    def _estimate(self) -> Start:
        """The best constant image, improved by one step of steepest descent."""
        layout, flat, pixels = self.layout, self.flat_response, self.pixels
        energy = self.dot(flat, flat)
        level = divide(self.dot(flat, self.f), energy * (energy > 1e-8 * pixels * self.gain**2))
        direction = self.At(self.f - level * flat)
        # Normalised first: the square of AAᵀf can leave the range of float32.
        size = self.length(direction)
        seen = self.length(self.A(divide(direction, size))).square()
        curvature = torch.where(seen > 0, seen, self.gain**2)
        flat_image = (
            level * layout.pack(torch.ones_like(self._example)) if layout.complex else level
        )
        contrast = size / (curvature * pixels**0.5) + 3e-3 * level.abs()
        contrast = torch.where(contrast > 0, contrast, 1)
        return Start(flat_image.addcdiv(direction, curvature), flat_image, contrast, curvature)

    def _positive(self, value: Tensor) -> Tensor:
        value = self.layout.from_operator(value, per_channel=not self.operator.mixes_channels)
        return torch.where(value > 0, value, 1).to(self.mu.dtype)

    def once(self, name: str, build: Callable[[], Any]) -> Any:
        # functools.cached_property takes a lock, which torch.compile cannot trace.
        if name not in self._memo:
            self._memo[name] = build()
        return self._memo[name]

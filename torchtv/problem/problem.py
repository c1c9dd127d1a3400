"""One reconstruction problem, validated and laid out for the algorithms."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv._checks import broadcasts_to, check_finite, check_positive, check_same_device
from torchtv._tensors import as_float, as_tensor, inner, is_concrete, match_precision
from torchtv.operators.base import DataStep, Operator
from torchtv.operators.preconditioner import Preconditioner
from torchtv.problem.inputs import checked_inputs
from torchtv.problem.layout import Layout
from torchtv.problem.model import Model, check_mu, is_exact
from torchtv.regularizers.regularizer import Regularizer


class Problem:
    """minimise TV(u) + (μ/2)‖Au − f‖², or a variant, in the shapes that `Layout` describes.

    A problem lives for one call. It holds whatever the algorithms would otherwise recompute.
    """

    def __init__(self, f: Any, A: Any, model: Model, mu: Any, weight: Any = None) -> None:
        f, self.operator, image = checked_inputs(f, A)
        check_mu(mu)
        if weight is not None:
            check_positive(as_tensor(weight, "weight"), "weight", or_zero=True)
        self.model, self.exact = model, is_exact(mu)
        #: Whether iterative inner solves are differentiated as exact ones, as at a fixed point.
        self.at_fixed_point = False
        self._lay_out(f, match_precision(image, f))
        if self.layout.complex and model.bounds is not None:
            raise ValueError(
                "bounds need real images, got complex ones; with Fourier, pass real=True"
            )
        self.mu = self.layout.per_sample(1.0 if self.exact else mu, "mu")
        self._regularize(None if weight is None else self.layout.per_pixel(weight, "weight"))

    def _lay_out(self, f: Tensor, image: Tensor) -> None:
        operator = self.operator
        joint = operator.mixes_channels or self.model.tv.channels == "coupled"
        self.given, self.layout = f, Layout(image, f, operator.shape, joint)
        #: Zeros with the shape, dtype and device of the caller's images; they take no memory.
        self.example = image.new_zeros(()).expand(image.shape)
        self.f = self.layout.pack_measurements(f)
        #: Real numbers per sample.
        self.pixels = self.layout.planes * math.prod(operator.shape)
        self.is_empty = image.numel() == 0
        self._memo: dict[str, Any] = {}
        #: Derived tensors, or named tuples of them, of which a chunk inherits its part.
        self.per_sample: dict[str, Any] = {}

    def _regularize(self, weight: Tensor | None) -> None:
        tv, layout = self.model.tv, self.layout
        like = self.mu.expand(layout.samples, layout.planes, *layout.shape)
        self.tv = Regularizer(tv, like, weight, layout.complex or tv.channels != "apart")
        #: Maps a field and a threshold to a field; `Unrolled` may put a network here.
        self.shrink: Callable[[Tensor, Tensor], Tensor] = self.tv.shrink

    def with_data(self, f: Tensor, ignored: Tensor | None) -> "Problem":
        """The same problem for other packed measurements, in the same units.

        B is infinite for `ignored` ones, so preconditioned steps leave them out.
        """
        other = copy.copy(self)
        other.f, other.given = f, self.layout.unpack_measurements(f)
        other.per_sample = dict(self.per_sample)
        other._memo = {k: x for k, x in self._memo.items() if k in ("B", "norm", "gain", "flat")}
        if ignored is not None:
            B = self.preconditioner
            other._memo["B"] = B._replace(values=B.values.masked_fill(ignored, math.inf))
        return other

    def packed_image(self, x: Any, name: str) -> Tensor:
        """A caller's images, checked, in the problem's dtype; one may serve the whole batch."""
        x, like = as_float(x, name), self.example
        check_same_device(x, name, like, "f")
        rank = len(self.layout.shape)
        if x.shape[-rank:] != self.layout.shape or not broadcasts_to(x.shape, like.shape):
            raise ValueError(
                f"{name} must have the images' shape {tuple(like.shape)}, got {tuple(x.shape)}"
            )
        if x.is_complex() and not like.is_complex():
            raise ValueError(
                f"{name} is complex, but this problem's images are real; pass {name}.real"
            )
        check_finite(x, name)
        return self.layout.pack(x.to(like.dtype).expand(like.shape).contiguous())

    def start_from(self, x0: Any) -> None:
        if x0 is not None:
            self.per_sample["x0"] = self.packed_image(x0, "x0")

    def chunk(self, samples: slice) -> "Problem":
        """The problem for some of the samples; the operator must be `shared`."""
        rank, chunk = len(self.layout.batch), copy.copy(self)
        chunk._lay_out(
            *(x.reshape(-1, *x.shape[rank:])[samples] for x in (self.given, self.example))
        )
        chunk.mu = self.mu[samples]
        for name, x in self.per_sample.items():
            chunk.per_sample[name] = (
                x[samples] if isinstance(x, Tensor) else x._make(y[samples] for y in x)
            )
        chunk._regularize(None if self.tv.weight is None else self.tv.weight[samples])
        return chunk

    def A(self, u: Tensor) -> Tensor:
        return self.layout.pack_measurements(self.operator(self.layout.unpack(u)))

    def At(self, f: Tensor) -> Tensor:
        image = self.operator.adjoint(self.layout.unpack_measurements(f))
        return self.layout.pack(match_precision(image, f))

    def gram(self, u: Tensor) -> Tensor:
        return self.layout.pack(self.operator.gram(self.layout.unpack(u)))

    @property
    def has_fast_gram(self) -> bool:
        return not self.operator.opaque and type(self.operator).gram is not Operator.gram

    def data_gradient(self, u: Tensor) -> Tensor:
        """Aᵀ(Au − f)."""
        if self.has_fast_gram:
            return self.gram(u) - self.back_projection
        # Subtracting first keeps rounding out of A's null space, where it would pile up.
        return self.At(self.A(u) - self.f)

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """The inner product per sample of two images, fields or measurements."""
        product = inner(x, y, self.layout.ndim)
        return product.sum(0) if x.ndim > self.f.ndim else product

    def length(self, x: Tensor) -> Tensor:
        """The 2-norm per sample of an image, a field or measurements."""
        x = torch.view_as_real(x).flatten(-2) if x.is_complex() else x
        lengths = torch.linalg.vector_norm(x, dim=self.layout.dims, keepdim=True)
        return torch.linalg.vector_norm(lengths, dim=0) if x.ndim > self.f.ndim else lengths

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

    def precondition(self, residual: Tensor, damping: Tensor) -> Tensor:
        """(B + damping · I)⁻¹ residual."""
        layout, extra = self.layout, self.given.ndim - len(self.layout.batch)
        shift = damping.reshape((*layout.batch, *[1] * extra))
        solved = self.preconditioner.solve(layout.unpack_measurements(residual), shift)
        return layout.pack_measurements(solved)

    @property
    def preconditioner(self) -> Preconditioner:
        return self.once("B", lambda: self.operator.preconditioner(self.example))

    @property
    def coverage(self) -> Tensor | None:
        def find() -> Tensor | None:
            coverage = self.operator.coverage(self.example)
            if (
                coverage is not None
                and self.layout.joint
                and coverage.ndim > len(self.layout.shape)
            ):
                coverage = coverage.amax(-self.layout.ndim, keepdim=True)
            return (
                None if coverage is None else self.layout.per_pixel(coverage.detach(), "coverage")
            )

        return self.once("coverage", find)

    @property
    def channel_coverage(self) -> Tensor | None:
        """Per plane, where joined channels have fields of view of their own, as sets of maps do."""

        def find() -> Tensor | None:
            seen = self.operator.coverage(self.example) if self.operator.mixes_channels else None
            if seen is None or seen.ndim == len(self.layout.shape):
                return None
            seen = seen.detach().expand(self.example.shape).to(self.mu.dtype).contiguous()
            return self.layout.pack(torch.complex(seen, seen) if self.layout.complex else seen)

        return self.once("channel coverage", find)

    @property
    def back_projection(self) -> Tensor:
        return self.once("Atf", lambda: self.At(self.f))

    @property
    def frame_bound(self) -> Tensor | None:
        """The c with AAᵀ = cI per sample, if that is known without probing anew."""
        if self.operator.opaque or self.data_step is None:
            return None
        bound = self.operator.frame_bound(self.example)
        return None if bound is None else self.scalar(bound)

    @property
    def data_step(self) -> DataStep | None:
        return self.once("data_step", lambda: self.data_step_for(self.f))

    @property
    def spectrum(self) -> Tensor | None:
        return self.once("spectrum", lambda: self.operator.spectrum(self.example))

    @property
    def squared_norm(self) -> Tensor:
        """‖A‖² per sample; 1 for an operator that measures nothing."""
        return self.once("norm", lambda: self.scalar(self.operator.norm(self.example)) ** 2)

    @property
    def gain(self) -> Tensor:
        return self.once("gain", lambda: self.scalar(self.operator.gain(self.example)))

    @property
    def flat_response(self) -> Tensor:
        """A applied to an image of ones."""
        response = self.once("flat", lambda: self.operator.flat_response(self.example))
        response = response.to(self.f.dtype)
        return self.layout.pack_measurements(response.expand(self.given.shape))

    @property
    def mean_weight(self) -> Tensor | float:
        """The typical size of TV's multipliers."""
        if (weight := self.tv.weight) is None:
            return 1.0
        mean = self.once("weight", lambda: weight.mean(self.layout.dims, keepdim=True))
        return torch.where(mean > 0, mean, 1)

    def warn_if_blind_to_mean(self) -> None:
        if not is_concrete(self.f):
            return
        if (self.length(self.flat_response) <= 1e-4 * self.pixels**0.5 * self.gain).any():
            warnings.warn(
                "A does not measure the image's mean, so the brightness of the result is "
                "arbitrary; add a constant row, or sample the zero frequency",
                stacklevel=4,
            )

    def scalar(self, value: Tensor) -> Tensor:
        """A positive number per sample, from one that the operator gave for each of its own."""
        value = self.layout.from_operator(value, per_channel=not self.operator.mixes_channels)
        return torch.where(value > 0, value, 1).to(self.mu.dtype)

    def once(self, name: str, build: Callable[[], Any]) -> Any:
        # functools.cached_property takes a lock, which torch.compile cannot trace.
        if name not in self._memo:
            self._memo[name] = build()
        return self._memo[name]

"""An operator in the shapes that `Layout` describes, with what one solve learns about it."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.common.shortcuts import is_self_contained, lazy
from torchtv.common.tensors import match_precision, or_one
from torchtv.operators.base import DataStep, Operator
from torchtv.operators.core.preconditioner import Preconditioner
from torchtv.problem.layout import Layout


class PackedOperator:
    """`A(u)` measures, and `A.H(f)` back-projects. Its numbers are one per sample."""

    def __init__(self, operator: Operator, layout: Layout) -> None:
        self.operator, self.layout = operator, layout

    def __call__(self, u: Tensor) -> Tensor:
        return self.layout.pack_measurements(self.operator(self.layout.unpack(u)))

    def H(self, f: Tensor) -> Tensor:
        image = self.operator.adjoint(self.layout.unpack_measurements(f))
        return self.layout.pack(match_precision(image, f))

    def gram(self, u: Tensor) -> Tensor:
        return self.layout.pack(self.operator.gram(self.layout.unpack(u)))

    @property
    def has_fast_gram(self) -> bool:
        return not self.operator.opaque and type(self.operator).gram is not Operator.gram

    def step(self, build: Callable[[Tensor], DataStep | None], f: Tensor) -> DataStep | None:
        """The operator's `data_step` or `gradient_step`, for packed images and numbers."""
        layout, operator = self.layout, self.operator
        takes_any_batch = (
            operator.shared and is_self_contained(operator) and not operator.mixes_channels
        )
        if takes_any_batch and not layout.complex:  # which saves three reshapes a step
            shape = layout.measurement_shape[len(layout.lead) :]
            return build(f.reshape(layout.samples, layout.planes, *shape))
        if (step := build(layout.unpack_measurements(f))) is None:
            return None
        return lambda v, number: layout.pack(step(layout.unpack(v), layout.for_operator(number)))

    def inverse_response(self, damping: Tensor) -> Tensor:
        """What `precondition` needs to apply (B + damping · I)⁻¹."""
        layout = self.layout
        if not self.preconditioner.ndim:
            return (self.per_sample(self.preconditioner.values) + damping).reciprocal()
        extra = len(layout.measurement_shape) - len(layout.batch)
        return self.preconditioner.inverse_response(damping.reshape((*layout.batch, *[1] * extra)))

    def precondition(self, residual: Tensor, response: Tensor) -> Tensor:
        solved = self.preconditioner.apply(self.layout.unpack_measurements(residual), response)
        return self.layout.pack_measurements(solved)

    def ignoring(self, entries: Tensor) -> "PackedOperator":
        """With a B that is infinite for these measurements, so that its steps leave them out."""
        other, B = copy.copy(self), self.preconditioner
        other.preconditioner = B._replace(values=B.values.masked_fill(entries, math.inf))
        return other

    def per_sample(self, value: Tensor) -> Tensor:
        """A positive number per sample, from one that the operator gave for each of its own."""
        value = self.layout.from_operator(value, per_channel=not self.operator.mixes_channels)
        return or_one(value).to(self.layout.example.real.dtype)

    @lazy
    def squared_norm(self) -> Tensor:
        """‖A‖²; 1 for an operator that measures nothing."""
        return self.per_sample(self.operator.norm(self.layout.example)) ** 2

    @lazy
    def gain(self) -> Tensor:
        return self.per_sample(self.operator.gain(self.layout.example))

    @lazy
    def flat_response(self) -> Tensor:
        """A applied to an image of ones."""
        response = self.operator.flat_response(self.layout.example)
        return self.layout.pack_measurements(response.expand(self.layout.measurement_shape))

    @lazy
    def preconditioner(self) -> Preconditioner:
        return self.operator.preconditioner(self.layout.example)

    @lazy
    def coverage(self) -> Tensor | None:
        """The field of view, (N, 1, *shape)."""
        layout, seen = self.layout, self.operator.coverage(self.layout.example)
        if seen is not None and layout.joint and seen.ndim > len(layout.shape):
            seen = seen.amax(-layout.ndim, keepdim=True)
        return None if seen is None else layout.per_pixel(seen.detach(), "coverage")

    @lazy
    def plane_coverage(self) -> Tensor | None:
        """The same for each plane: sets of coil maps have fields of view of their own."""
        layout = self.layout
        seen = self.operator.coverage(layout.example) if self.operator.mixes_channels else None
        if seen is None or seen.ndim == len(layout.shape):
            return self.coverage
        seen = seen.detach().expand(layout.example.shape).to(layout.example.real.dtype).contiguous()
        return layout.pack(torch.complex(seen, seen) if layout.complex else seen)

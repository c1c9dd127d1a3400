"""One batched operator from an operator per sample."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtv.operators.base import DataStep, Operator
from torchtv.operators.imaging.pixels import Mask
from torchtv.operators.mri.fourier import Fourier
from torchtv.operators.traits import Traits

_SAME = ("shape", "measurement_shape", "mixes_channels")


def batched(operators: Sequence[Operator], lead: tuple[int, ...]) -> Operator:
    """`lead` holds each sample's own leading dimensions, such as its colours."""
    first: Any = operators[0]
    if all(A is first for A in operators):
        return first
    _check_same(operators, _SAME)
    kinds = {type(A) for A in operators}

    def stacked(name: str, ndim: int) -> Tensor:
        parts = torch.broadcast_tensors(*(getattr(A, name) for A in operators))
        missing = len(lead) + ndim - parts[0].ndim
        return torch.stack([x[(None,) * missing] for x in parts])

    ndim = len(first.shape)
    if kinds == {Mask}:
        return Mask(stacked("mask", ndim), ndim=ndim)
    if kinds == {Fourier}:
        _check_same(operators, ("centered", "real", "sets"))
        coils = None if first.coils is None else stacked("coils", first.ndim + 1)
        mask, options = stacked("mask", ndim), {"real": first.real, "sets": first.sets}
        return Fourier(mask, first.centered, coils=coils, ndim=ndim, **options)
    return PerSample(operators, len(lead))


def _check_same(operators: Sequence[Operator], names: Sequence[str]) -> None:
    for name in names:
        if len(values := {getattr(A, name) for A in operators}) > 1:
            raise ValueError(f"their operators differ in {name}: {sorted(values, key=str)}")


class PerSample(Operator):
    """Each of `parts` on its own sample, which has `lead` leading dimensions of its own."""

    def __init__(self, parts: Sequence[Operator], lead: int) -> None:
        super().__init__(parts[0].shape, parts[0].measurement_shape)
        self.parts, self.lead = nn.ModuleList(parts), lead
        own = torch.broadcast_shapes((1,) * lead, *(A.batch_shape for A in parts))
        self.batch_shape, self.mixes_channels = (len(parts), *own), parts[0].mixes_channels
        self.opaque, each = any(A.opaque for A in parts), [A.traits for A in parts]
        self.traits = Traits(
            incoherent=all(x.incoherent for x in each),
            raw_patterns=any(x.raw_patterns for x in each),
            leaves_holes=any(x.leaves_holes for x in each),
            is_empty_outside=all(x.is_empty_outside for x in each),
            receivers=each[0].receivers,
        )

    @property
    def _operators(self) -> list[Any]:
        return list(self.parts)

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self._operators[0]._sample_shape

    def _split(self, x: Tensor, ndim: int) -> tuple[Tensor, ...]:
        lead = torch.broadcast_shapes(x.shape[:-ndim], self.batch_shape)
        return x.expand(*lead, *x.shape[-ndim:]).unbind(len(lead) - self.lead - 1)

    def _each(self, maps: Sequence[Callable[[Tensor], Tensor]], x: Tensor, ndim: int) -> Tensor:
        parts = self._split(x, ndim)
        place = parts[0].ndim - ndim - self.lead
        return torch.stack([apply(part) for apply, part in zip(maps, parts)], place)

    def _data_ndim(self, f: Tensor) -> int:
        return len(self.measurement_shape or f.shape[self.lead + 1 :])

    def _forward(self, x: Tensor) -> Tensor:
        return self._each(self._operators, x, self.ndim)

    def _adjoint(self, f: Tensor) -> Tensor:
        return self._each([A.adjoint for A in self._operators], f, self._data_ndim(f))

    def gram(self, x: Tensor) -> Tensor:
        return self._each([A.gram for A in self._operators], x, self.ndim)

    def data_step(self, f: Tensor) -> DataStep | None:
        parts = self._split(f, self._data_ndim(f))
        steps = [A.data_step(part) for A, part in zip(self._operators, parts)]
        if None in steps:
            return None

        def step(v: Tensor, damping: Tensor) -> Tensor:
            damping = damping.expand(*v.shape[: -self.ndim], *[1] * self.ndim)
            pairs = zip(steps, self._split(v, self.ndim), self._split(damping, self.ndim))
            return torch.stack([own(*rest) for own, *rest in pairs], -self.ndim - self.lead - 1)

        return step

    def coverage(self, like: Tensor) -> Tensor | None:
        images = self._split(like, self.ndim)
        seen = [A.coverage(image) for A, image in zip(self._operators, images)]
        if all(x is None for x in seen):
            return None
        ones = like.real.new_ones(()).expand(self._probe_shape(like)[-self.ndim - self.lead :])
        return torch.stack([ones if x is None else ones * x for x in seen])

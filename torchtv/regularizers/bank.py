"""The priors that a regulariser's three methods define, and those that a sum stacks."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import report_if
from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.common.shortcuts import lazy
from torchtv.common.tensors import white_noise
from torchtv.regularizers.prior import Prior

#: Of L's response to noise. TF32 leaves 1e-3; a border that does not wrap leaves far more.
_CONVOLUTION_MISMATCH = 0.02


class BankPrior(Prior):
    """`Regularizer.analyze`, `penalty` and `prox`, which take the samples first."""

    def __init__(self, source: Any, like: Tensor, weight: Tensor | None, complex: bool) -> None:
        super().__init__(like, weight)
        self.source, self.complex = source, complex
        if not type(source).__module__.startswith(f"{__package__}."):
            self._check_convolution()

    def L(self, u: Tensor) -> Tensor:
        v = self.source.analyze(u.flatten(0, 1))
        if v.ndim != u.ndim or v.shape[2:] != u.shape[2:] or v.is_complex():
            raise ValueError(
                f"{type(self.source).__name__}.analyze must map real images (N, *{self.shape}) to "
                f"real (N, K, *{self.shape}), got {v.dtype} of shape {tuple(v.shape)}"
            )
        return v.unflatten(0, u.shape[:2]).movedim(2, 0)

    def Lt(self, field: Tensor) -> Tensor:
        u = self.source.synthesize(field.movedim(0, 2).flatten(0, 1))
        return super().Lt(field) if u is NotImplemented else u.unflatten(0, field.shape[1:3])

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        v = self._samples_first(field)
        threshold = threshold * (1 if self.weight is None else self.weight)
        if not isinstance(threshold, Tensor) or threshold.ndim < v.ndim:
            threshold = threshold * field.new_ones([1] * v.ndim)
        threshold = threshold[:, None].expand(*self._lead(field), *threshold.shape[1:])
        w = self.source.prox(v, threshold.flatten(0, 1))
        if w.shape != v.shape:
            raise ValueError(
                f"{type(self.source).__name__}.prox must return the shape of v, {tuple(v.shape)}, "
                f"got {tuple(w.shape)}"
            )
        w = torch.stack([w.real, w.imag], 1) if self.complex else w
        return w.reshape(*field.shape[1:3], len(field), *self.shape).movedim(2, 0)

    def penalties(self, field: Tensor) -> Tensor:
        values = self.source.penalty(self._samples_first(field))
        if values.shape[-len(self.shape) :] != self.shape or values.ndim < field.ndim - 2:
            raise ValueError(
                f"{type(self.source).__name__}.penalty must give φ of each entry or pixel, without "
                f"summing over the image; got shape {tuple(values.shape)}"
            )
        values = values.reshape(*self._lead(field), -1, *self.shape).movedim(2, 0)
        return values if self.weight is None else values * self.weight

    def _lead(self, field: Tensor) -> tuple[int, int]:
        return field.shape[1], field.shape[2] // (1 + self.complex)

    def _samples_first(self, field: Tensor) -> Tensor:
        v = field.movedim(0, 2).flatten(0, 1)
        return torch.complex(v[0::2], v[1::2]) if self.complex else v

    def _check_convolution(self) -> None:
        def refuse() -> None:
            raise ValueError(
                f"{type(self.source).__name__}.analyze must be linear and periodic, a convolution "
                "that wraps around the edges; to ignore the wrapped entries, leave them out in "
                "penalty and prox"
            )

        response = self.response
        with torch.no_grad():
            noise = white_noise((1, 1, *self.shape), self.like)
            expected = inverse_fft(response * forward_fft(noise, self.shape), self.shape, True)
            error = (self.L(noise) - expected).abs().amax()
            report_if(~(error <= _CONVOLUTION_MISMATCH * expected.abs().amax()), refuse)


class StackedPrior(Prior):
    """A sum of priors, whose bank holds all of theirs."""

    def __init__(self, parts: Sequence[Prior]) -> None:
        super().__init__(parts[0].like, None)
        self.parts = parts

    def L(self, u: Tensor) -> Tensor:
        return torch.cat([part.L(u) for part in self.parts])

    def Lt(self, field: Tensor) -> Tensor:
        first, *others = [part.Lt(own) for part, own in self._split(field)]
        return sum(others, first)

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        return torch.cat([part.shrink(own, threshold) for part, own in self._split(field)])

    def penalties(self, field: Tensor) -> Tensor:
        each = [part.penalties(own).sum((0, 2), keepdim=True) for part, own in self._split(field)]
        return torch.cat(each)

    def prepare(self) -> None:
        super().prepare()
        for part in self.parts:
            part.prepare()

    @lazy
    def response(self) -> Tensor:
        return torch.cat([part.response for part in self.parts])

    def _split(self, field: Tensor) -> list[tuple[Prior, Tensor]]:
        return list(zip(self.parts, field.split([len(part.response) for part in self.parts])))

"""Learned filters whose shrinkage looks at its neighbourhood."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtv.common.checks import check_count, check_same_device
from torchtv.common.shortcuts import lazy, stands_in_for
from torchtv.kernels import gating
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.colour import from_opponent, to_opponent
from torchtv.regularizers.filters import Filters, cosine_filters
from torchtv.regularizers.fused import Bank
from torchtv.regularizers.prior import Prior

# The parameters are stored divided by these, so that one learning rate suits them and the gains.
_FILTER_UNIT, _GATE_UNIT = 0.05, 0.5
_FIRST_LOGIT = -3.0  # before training, small responses keep a twentieth


class _Layer(NamedTuple):
    #: One for each filter, `(K, 1, 1)`.
    factor: Tensor
    logit: Tensor
    gate: gating.Gate


class GatedFilters(Filters):
    """A bank of zero-mean filters, with a shrinkage for each layer of an `Unrolled` network:

        a = log(1 + |v|²/t²) + b,   w = v − ρv · sigmoid(−a − g(a))

    t is the layer's threshold times a factor. That factor, b and ρ are trained for each layer and
    filter. g is a small convolutional network, which in effect raises or lowers the threshold by
    what the neighbouring responses are. It has no penalty, and so no minimiser.
    """

    self_contained, gain_rate = True, 0.02
    _arguments = ("layers", "size", "width")

    def __init__(self, layers: int, size: int = 5, width: int = 16) -> None:
        check_count(layers, "layers")
        check_count(size, "size", minimum=2)
        check_count(width, "width")
        super().__init__(cosine_filters(size) / _FILTER_UNIT, boundary="neumann", zero_mean=True)
        self.layer_count = layers
        self.layers, self.size, self.width, count = layers, size, width, size**2 - 1

        def matrix(rows: int, columns: int) -> nn.Parameter:
            return nn.Parameter(torch.randn(rows, columns) / (math.sqrt(columns) * _GATE_UNIT))

        self.log_threshold = nn.Parameter(torch.zeros(layers, count, 1, 1))
        self.log_relaxation = nn.Parameter(torch.zeros(layers, count, 1))
        self.logit = nn.Parameter(torch.full((layers, count, 1), _FIRST_LOGIT))
        self.squeeze, self.expand = (
            nn.Parameter(matrix(width, count) / 2),
            nn.Parameter(torch.zeros(count, width)),
        )
        self.mix = nn.ParameterList(0.3 * matrix(width, width) for _ in range(layers))
        neighbours = (1 / 9 + 0.1 * torch.randn(2, width, 1, 3, 3)) / _GATE_UNIT
        self.spread = nn.Parameter(neighbours.repeat(layers, 1, 1, 1, 1, 1))
        self.bias = nn.Parameter(torch.zeros(layers, 2, width))

    def penalty(self, v: Tensor) -> Tensor:
        raise NotImplementedError("a gated shrinkage has no penalty; use it in Unrolled")

    def prox(self, v: Tensor, threshold: Tensor, layer: int = -1) -> Tensor:
        parts = torch.view_as_real(v).movedim(-1, 1) if v.is_complex() else v[:, None]
        planes = parts.movedim((1, 2), (-4, -3))  # colours and slices are gated one by one
        threshold = threshold.expand(v.shape[0], 1, *v.shape[2:-2], -1, -1).movedim(1, -3)
        w = _step(
            planes.flatten(0, -5),
            None,
            None,
            None,
            threshold.flatten(0, -4),
            self._layers(parts)[layer],
            self.size,
        )
        w = w.view(planes.shape).movedim((-4, -3), (1, 2))
        return torch.complex(*w.unbind(1)) if v.is_complex() else w[:, 0]

    @stands_in_for(prox, Filters.analyze, Filters.synthesize, Regularizer.counted)
    def fused(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        if like.ndim != 4 or min(like.shape[2:]) < self.size:
            return Prior(self, like, weight, complex)
        check_same_device(like, "f", self.kernels, "the regulariser")
        return _FusedGates(self, self._bank(like, like.shape[2:]), 0, like, weight, complex)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, size={self.size}, width={self.width}"

    def _layers(self, like: Tensor) -> list[_Layer]:
        """The weights as the kernels take them, for all layers at once."""
        squeeze, spread, mix, expand = (
            _GATE_UNIT * x.to(like.dtype)
            for x in (self.squeeze, self.spread, torch.stack([*self.mix]), self.expand)
        )
        spread = torch.cat([spread.flatten(3), self.bias.to(like.dtype)[..., None]], 3)
        mix = mix + torch.eye(self.width, dtype=like.dtype, device=like.device)
        logs = self.log_threshold, self.log_relaxation[..., 0]
        factors, relaxations = (x.to(like.dtype).exp() for x in logs)
        stacks = factors, self.logit.to(like.dtype)[..., None], spread, mix, relaxations
        return [
            _Layer(factor, logit, gating.Gate(squeeze, taps, matrix, expand, relaxation))
            for factor, logit, taps, matrix, relaxation in zip(*[x.unbind() for x in stacks])
        ]

    def _bank(self, like: Tensor, shape: Sequence[int]) -> Tensor:
        return _FILTER_UNIT * super()._bank(like, shape)


def _step(
    u: Tensor,
    kernels: Tensor | None,
    target: Tensor | None,
    ratio: Tensor | None,
    threshold: Tensor,
    layer: _Layer,
    size: int,
) -> Tensor:
    floor = (threshold * layer.factor).square() + torch.finfo(u.dtype).tiny ** 0.75
    return gating.w_step(
        u, kernels, target, ratio, floor, layer.logit - floor.log(), size, *layer.gate
    )


class _FusedGates(Bank):
    """The gate takes the multiplier's update into its own pass."""

    regularizer: GatedFilters

    def L(self, u: Tensor) -> Tensor:
        return super().L(self._recoloured(to_opponent, u))

    def Lt(self, field: Tensor) -> Tensor:
        return self._recoloured(from_opponent, super().Lt(field))

    def w_step(
        self,
        u: Tensor,
        target: Tensor | None,
        old_beta: Tensor | None,
        beta: Tensor,
        relaxation: float = 1.0,
    ) -> Tensor:
        if relaxation != 1:
            return super().w_step(u, target, old_beta, beta, relaxation)

        def by_channel(x: Tensor) -> Tensor:
            return x if self.channels == 1 else x.repeat_interleave(self.channels, 0)

        parts, layer = (
            (-1, 1 + self.complex),
            self._layers[-1 if self.layer is None else self.layer],
        )
        threshold = by_channel(1 / beta if self.weight is None else self.weight / beta)
        ratio = None if old_beta is None else by_channel((old_beta / beta).flatten())
        old = None if target is None else self.stacks(target).unflatten(0, parts)
        u = self._recoloured(to_opponent, u).reshape(*parts, *self.shape)
        return self.field(
            _step(u, self.kernels, old, ratio, threshold, layer, self.regularizer.size)
        )

    @lazy
    def _layers(self) -> list[_Layer]:
        return self.regularizer._layers(self.like)

    def _recoloured(self, turn: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
        if self.regularizer.channels != "coupled":
            return u
        return turn(u.unflatten(1, (self.channels, -1))).flatten(1, 2)

"""Learned filters whose shrinkage looks at its neighbourhood."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from torchtv.common.checks import check_count
from torchtv.common.tensors import times
from torchtv.regularizers.filters import Filters, cosine_filters

# The parameters are stored divided by these, so that one learning rate suits them and the gains.
_FILTER_UNIT, _GATE_UNIT = 0.05, 0.5
_FIRST_LOGIT = -3.0  # before training, small responses keep a twentieth
_OPEN = 100.0  # a logit that lets all through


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
        factor = self.log_threshold[layer].exp().view(-1, *[1] * (v.ndim - 2))
        t = threshold * factor.to(threshold.dtype)
        floor = t.square() + torch.finfo(t.dtype).tiny ** 0.75
        squares = floor
        for part in (v.real, v.imag) if v.is_complex() else (v,):
            squares = squares.addcmul(part, part)
        logit = self.logit[layer].view(factor.shape).to(t.dtype)
        planes = squares.log_().add_(logit - floor.log()).movedim(1, -3)
        gate = self._gate(planes.flatten(0, -4), self.counts(v).flatten(), layer)
        gate = gate.view(planes.shape).movedim(-3, 1)
        return v * gate if v.is_complex() else times(gate, v)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, size={self.size}, width={self.width}"

    def _gate(self, a: Tensor, counted: Tensor, layer: int) -> Tensor:
        """It is 1 for the responses that are not `counted`. Hidden channels come last in memory."""
        (count, _, *shape), rows = a.shape, a.flatten(2)

        def weights(x: Tensor) -> Tensor:
            return (_GATE_UNIT * x.to(a.dtype)).expand(count, *x.shape)

        def spread(x: Tensor, stage: int) -> Tensor:
            kernel = _GATE_UNIT * self.spread[layer, stage].to(a.dtype)
            bias = self.bias[layer, stage].to(a.dtype)
            x = conv2d(x.unflatten(1, shape).movedim(3, 1), kernel, bias, 1, 1, 1, self.width)
            return x.relu_().movedim(1, 3).flatten(1, 2)

        hidden = spread(rows.mT.bmm(weights(self.squeeze.mT)) * counted[:, None], 0)
        hidden = spread(hidden.baddbmm(hidden, weights(self.mix[layer].mT)), 1)
        logit = rows.baddbmm(weights(self.expand), hidden.mT).add_(1 - counted, alpha=_OPEN)
        relaxation = self.log_relaxation[layer].exp().to(a.dtype)
        return (1 - relaxation).addcmul(relaxation, logit.sigmoid_())

    def _bank(self, like: Tensor, shape: Sequence[int]) -> Tensor:
        return _FILTER_UNIT * super()._bank(like, shape)

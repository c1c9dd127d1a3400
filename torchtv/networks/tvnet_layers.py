"""The learned part of `TVNet`: a shrinkage with learned filters, on one scale or two."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, interpolate, pixel_shuffle

# These bring the filters' responses to order one, for images of root mean square 1.
_IMAGE_SCALE, _CORRECTION_SCALE = 4.0, 12.0
_FADING = 0.7  # the share of a gate's logit that the next layer inherits


class Memory(NamedTuple):
    """What one scale hands to the next layer."""

    lam: Tensor
    logit: Tensor


class _Filters(nn.Module):
    """Filters stored as a matrix, the form that matrix-aware optimisers need."""

    def __init__(
        self, inputs: int, outputs: int, *, bias: bool, scale: float = 1.0, size: int = 3
    ) -> None:
        super().__init__()
        self.size, bound = size, scale / math.sqrt(size**2 * inputs)
        self.weight = nn.Parameter(torch.empty(outputs, size**2 * inputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(outputs)) if bias else None

    def kernel(self) -> Tensor:
        return self.weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        return conv2d(x, self.kernel(), self.bias, padding=self.size // 2)


class _Shrinkage(nn.Module):
    """Sᵀλ, where λ = v · gate(v) and v = Ku + λ: IADM's λ is v − shrink(v) likewise."""

    def __init__(self, channels: int, outputs: int, scale: float) -> None:
        super().__init__()
        self.analysis = _Filters(2, channels, bias=False)
        self.context = nn.ModuleList(_Filters(channels, channels, bias=True) for _ in range(3))
        self.synthesis = _Filters(channels, outputs, bias=False, scale=scale)

    def respond(self, x: Tensor, memory: Memory | None) -> tuple[Tensor, Tensor]:
        """v, and the sizes that the gate looks at."""
        kernel = self.analysis.kernel()
        kernel = kernel - kernel.mean((2, 3), keepdim=True)  # like D, blind to constants
        x = _bordered(x).to(kernel.dtype)
        v = conv2d(x.movedim(1, -1).contiguous().movedim(-1, 1), kernel)  # channels last is faster
        if memory is None:
            return v, self.context[0](v).abs()
        v = v + memory.lam
        return v, self.context[0](v).abs() + memory.logit

    def shrink(self, v: Tensor, hidden: Tensor, memory: Memory | None) -> tuple[Tensor, Memory]:
        logit = self.context[2](hidden)
        logit = logit if memory is None else memory.logit + logit
        lam = v * torch.sigmoid(logit + 1)
        return self.synthesis(lam), Memory(lam, _FADING * logit)


class Layer(_Shrinkage):
    """Maps planes `(N, 1, H, W)` of the image and of the last data correction to Sᵀλ."""

    def __init__(self, channels: int) -> None:
        super().__init__(channels, 1, scale=0.1)
        self.momentum = nn.Parameter(torch.tensor(0.3))
        #: The log of 1/variance of the error that is left, which weighs it against the noise.
        self.log_precision = nn.Parameter(torch.tensor(5.5))

    def forward(
        self, u: Tensor, correction: Tensor, memory: Memory | None
    ) -> tuple[Tensor, Memory]:
        v, sizes = self.respond(_inputs(u, correction), memory)
        update, memory = self.shrink(v, self.context[1](sizes).relu(), memory)
        return update.to(u.dtype) / _IMAGE_SCALE, memory


class Tuning(NamedTuple):
    """How a layer departs from its own values, for each sample."""

    log_gain: Tensor  # of the inputs, which lowers every threshold
    log_step: Tensor
    momentum: Tensor
    log_precision: Tensor
    fine_bias: Tensor
    coarse_bias: Tensor


class AdaptiveLayer(Layer):
    """A `Layer` with a twin at half the resolution, tuned to each sample's noise and error.

    What it adds starts at zero, so it can go on from the weights of a `Layer`.
    """

    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self.coarse = _Shrinkage(channels, 4, scale=0.0)  # an output per pixel of a 2 × 2 cell
        self.down, self.up = (
            _Filters(channels, channels, bias=False, scale=0.0, size=1) for _ in range(2)
        )
        self.tuner = nn.Parameter(torch.zeros(4 + 2 * channels, channels))

    def tuning(self, embedding: Tensor) -> Tuning:
        channels = self.tuner.shape[1]
        values = embedding @ self.tuner.mT.to(embedding.dtype)
        return Tuning(*values[..., None, None].split([1, 1, 1, 1, channels, channels], 1))

    def forward(  # type: ignore[override]
        self, u: Tensor, correction: Tensor, memory: tuple[Memory, Memory] | None, tuning: Tuning
    ) -> tuple[Tensor, tuple[Memory, Memory]]:
        fine, coarse = memory or (None, None)
        x = _inputs(u, correction) * tuning.log_gain.exp()
        v, sizes = self.respond(x, fine)
        wide, wide_sizes = self.coarse.respond(_halved(x), coarse)

        below = self.coarse.context[1](wide_sizes + self.down(_halved(sizes)))
        below = (below + tuning.coarse_bias.to(below.dtype)).relu()
        hint = interpolate(self.up(below) + tuning.fine_bias.to(below.dtype), scale_factor=2.0)
        hidden = (self.context[1](sizes) + _cropped(hint, u)).relu()

        update, fine = self.shrink(v, hidden, fine)
        cells, coarse = self.coarse.shrink(wide, below, coarse)
        update = (update + _cropped(pixel_shuffle(cells, 2), u)).to(u.dtype)
        return update * ((tuning.log_step - tuning.log_gain).exp() / _IMAGE_SCALE), (fine, coarse)


def _inputs(u: Tensor, correction: Tensor) -> Tensor:
    return torch.cat([_IMAGE_SCALE * (u - 1), _CORRECTION_SCALE * correction], 1)


def _bordered(x: Tensor) -> Tensor:
    """As `pad(mode="replicate")`, whose compiled backward pass fails on channels-last tensors."""
    for axis in (-2, -1):
        x = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, -1, 1)], axis)
    return x


def _halved(x: Tensor) -> Tensor:
    return avg_pool2d(x, 2, ceil_mode=True)


def _cropped(x: Tensor, like: Tensor) -> Tensor:
    height, width = like.shape[-2:]
    return x if x.shape[-2:] == (height, width) else x[..., :height, :width]

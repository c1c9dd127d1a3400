"""The ℓ1 norm of a bank of filters, which may be learned."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchtv.common.checks import (
    check_choice,
    check_finite,
    check_fixed,
    check_positive,
    check_same_device,
)
from torchtv.common.shortcuts import shortcut, stands_in_for
from torchtv.common.tensors import as_float, divide, is_tracked, match_precision, register
from torchtv.kernels.dispatch import back_end
from torchtv.kernels.filtering import convolve, correlate
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.colour import from_opponent, to_opponent
from torchtv.regularizers.fused import FusedBank, FusedSparse
from torchtv.regularizers.options import axis_factors, fixed_axis_weights
from torchtv.regularizers.prior import Prior
from torchtv.weights import shipped_path

Boundary = Literal["periodic", "neumann"]

#: Learned filters want less smoothing than TV for the same strength; fitted on BSD400.
_PHOTOGRAPHS_MU = 1.2
_KERNEL_RATE = 0.03  # times the learning rate of the gains


class SparseResponses(Regularizer):
    """Σₖ ‖(Lu)ₖ‖₁, where the `boundary` says how often each response near the edge counts."""

    boundaries: tuple[str, ...] = ("periodic", "neumann")
    axis_weights: tuple[float, ...] | None = None

    def __init__(self, boundary: str, axis_weights: Sequence[float] | None) -> None:
        super().__init__()
        check_choice(boundary, "boundary", self.boundaries)
        self.boundary, self.axis_weights = boundary, fixed_axis_weights(axis_weights)

    def reach(self, shape: Sequence[int]) -> list[list[tuple[int, int]]]:
        """For each filter or all, and each of the last axes: how far it reads behind and ahead."""
        raise NotImplementedError

    def penalty(self, v: Tensor) -> Tensor:
        return self._times_counts(v.abs(), v)

    @stands_in_for(penalty)
    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        threshold = self._times_counts(threshold, v)
        if not v.is_complex():
            return v - v.clamp(-threshold, threshold)
        size = v.abs()
        return v * divide((size - threshold).relu(), size) + v * (size + threshold == 0)

    @stands_in_for(penalty, prox, Regularizer.counted)
    def fused(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        bank = shortcut(self, "as_bank") if like.ndim == 4 and back_end(like) else None
        if bank and (found := bank(like)):
            return FusedBank(self, *found, like, weight, complex)
        return FusedSparse(self, like, weight, complex)

    def as_bank(self, like: Tensor) -> tuple[Tensor, int] | None:
        """The kernels and lag with which `convolve` gives L on such pictures, if there are any."""
        return None

    def _times_counts(self, x: Tensor, v: Tensor) -> Tensor:
        return x if self.boundary == "periodic" else x * self.counts(v)

    def counts(self, v: Tensor) -> Tensor:
        """How often each response counts, for each filter or for all."""
        counts = []
        for reaches in self.reach(v.shape[2:]):
            count = v.real.new_ones(())
            for size, (behind, ahead) in zip(v.shape[-len(reaches) :], reaches):
                place, last = torch.arange(size, device=v.device), size - ahead - 1
                line = (place >= behind) & (place <= last)
                if self.boundary == "clamped":
                    line = line + behind * (place == behind) + ahead * (place == last)
                count = count[..., None] * line
            counts.append(count)
        return torch.stack(counts)


class Filters(SparseResponses):
    """Σₖ ‖Blur(kernels[k]) u‖₁: convex for any kernels, so it keeps TV's guarantees.

    Args:
        kernels: real `(K, h, w)`, or `(K, n)` for signals and `(K, d, h, w)` for volumes. Those of
            two axes take a volume plane by plane. They are trained with the network that holds
            them; `requires_grad_(False)` fixes them. Give each a sum of zero, or images darken.
        boundary: "periodic" joins opposite edges; "neumann" leaves out the responses that would;
            "clamped" moves their windows inside, so that the border is smoothed like the rest.
        mu_factor: multiplies the μ that `reconstruct` chooses.
        zero_mean: use each kernel less its mean, so that no training can make it see a constant.
        channels: "coupled" filters the brightness and the colour differences of `(..., C, H, W)`.
        axis_weights: a fixed factor for the kernels' variation along each axis.

    >>> R = torchtv.Filters(torch.tensor([[[1.0, -1.0]]]))
    >>> float(R(torch.tensor([[0.0, 2.0, 2.0]])).detach())
    4.0
    """

    kernels: Tensor
    self_contained = _knows_colour = True
    gain_rate = 0.03
    _arguments: tuple[str, ...] = (
        "kernels",
        "boundary",
        "mu_factor",
        "axis_weights",
        "zero_mean",
        "channels",
    )
    boundaries = (*SparseResponses.boundaries, "clamped")

    def __init__(
        self,
        kernels: Any,
        *,
        boundary: Boundary | Literal["clamped"] = "periodic",
        mu_factor: float = 1.0,
        zero_mean: bool = False,
        channels: Literal["apart", "coupled"] = "apart",
        axis_weights: Sequence[float] | None = None,
    ) -> None:
        super().__init__(boundary, axis_weights)
        check_fixed(mu_factor, "mu_factor")
        check_positive(mu_factor, "mu_factor")
        check_choice(channels, "channels", ("apart", "coupled"))
        self.mu_factor, self.zero_mean, self.channels = float(mu_factor), zero_mean, channels
        kernels = as_float(kernels, "kernels")
        if not 2 <= kernels.ndim <= 4 or kernels.is_complex() or not kernels.numel():
            raise ValueError(
                f"kernels must be real with shape (K, h, w), got {kernels.dtype} of shape "
                f"{tuple(kernels.shape)}"
            )
        check_finite(kernels, "kernels")
        # A tensor in a graph must stay in it.
        own = kernels if kernels.requires_grad or isinstance(kernels, nn.Parameter) else None
        register(self, "kernels", nn.Parameter(kernels.clone()) if own is None else own)

    def learning_rates(self, peak: float | None) -> dict[Tensor, float]:
        """For `fit`. Kernels are a hundred times smaller than the logarithms of gains."""
        rates: dict[Tensor, float] = dict.fromkeys(self.parameters(), peak or self.gain_rate)
        if self.layer_count is None and self.kernels in rates:
            rates[self.kernels] *= _KERNEL_RATE
        return rates

    @classmethod
    def pretrained(cls) -> "Filters":
        """A fixed convex prior for photographs: 24 filters of 5 × 5, learned on BSD400."""
        from safetensors.torch import load_file

        kernels = load_file(shipped_path("prior"))["kernels"].to(torch.get_default_device())
        return cls.for_photographs(kernels).requires_grad_(False)

    @classmethod
    def for_photographs(cls, kernels: Tensor) -> "Filters":
        """The model that `torchtv train --model prior` trains."""
        return cls(kernels, boundary="clamped", mu_factor=_PHOTOGRAPHS_MU, zero_mean=True)

    @property
    def ndim(self) -> int:
        return self.kernels.ndim - 1

    def analyze(self, u: Tensor) -> Tensor:
        coupled = self.channels == "coupled"
        sizes, shape = tuple(self.kernels.shape[1:]), tuple(u.shape[1 + coupled :])
        fits = len(sizes) == len(shape) or (len(sizes), len(shape)) == (2, 3)
        if not fits or any([k > n for k, n in zip(sizes[::-1], shape[::-1])]):
            raise ValueError(
                f"Filters needs kernels (K, *sizes) with the image's axes and no larger than it, "
                f"got kernels of shape {tuple(self.kernels.shape)} for images of shape {shape}"
            )
        check_same_device(u, "f", self.kernels, "the regulariser")
        u = to_opponent(u) if coupled else u
        v = convolve(u.flatten(0, -self.ndim - 1), self._bank(u, shape), 0)
        return v.unflatten(0, u.shape[: -self.ndim]).movedim(-self.ndim - 1, 1)

    @stands_in_for(analyze)
    def synthesize(self, v: Tensor) -> Tensor:
        planes = v.movedim(1, -self.ndim - 1).flatten(0, -self.ndim - 2)
        coupled = self.channels == "coupled"
        u = correlate(planes, self._bank(v, v.shape[2 + coupled :]), 0).reshape(v[:, 0].shape)
        return from_opponent(u) if coupled else u

    @stands_in_for(analyze)
    def is_convolution(self) -> bool:
        return True

    @stands_in_for(analyze, synthesize)
    def as_bank(self, like: Tensor) -> tuple[Tensor, int] | None:
        shape, kernels = like.shape[2:], self.kernels
        fits = self.ndim == 2 and all([k <= n for k, n in zip(kernels.shape[1:], shape)])
        suits = fits and not is_tracked(kernels) and self.channels != "coupled"
        return (self._bank(like, shape), 0) if suits else None

    def _bank(self, like: Tensor, shape: Sequence[int]) -> Tensor:
        kernels = match_precision(self.kernels, like)
        if self.zero_mean:
            kernels = kernels - kernels.mean(tuple(range(1, kernels.ndim)), keepdim=True)
        if self.axis_weights is not None:
            factors = axis_factors(self.axis_weights, tuple(shape))
            for axis in range(-self.ndim, 0):
                kernels = kernels.mean(axis, keepdim=True).lerp(kernels, factors[axis])
        return kernels

    def reach(self, shape: Sequence[int]) -> list[list[tuple[int, int]]]:
        return [[((size - 1) // 2, size // 2) for size in self.kernels.shape[1:]]]

    def extra_repr(self) -> str:
        return f"{tuple(self.kernels.shape)}, boundary={self.boundary!r}"


def cosine_filters(size: int) -> Tensor:
    """The DCT's basis without its constant, (size² − 1, size, size): a start for training."""
    k = torch.arange(size, dtype=torch.get_default_dtype())
    lines = nn.functional.normalize((k[:, None] * (k + 0.5) * (torch.pi / size)).cos())
    return (lines[:, None, :, None] * lines[:, None]).flatten(0, 1)[1:] / size

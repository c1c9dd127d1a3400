"""Total variation."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchtv.common.checks import check_choice
from torchtv.common.shortcuts import shortcut, stands_in_for
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.fused import FusedDifferences, FusedHuber, FusedTV
from torchtv.regularizers.options import (
    grid_of,
    has_fixed_axes,
    keep_axis_weights,
    keep_number,
)
from torchtv.regularizers.prior import Prior


@dataclasses.dataclass(init=False, eq=False)
class TV(Regularizer):
    """Which total variation to use: TV(u) = Σᵢ weightᵢ ‖Dᵢu‖, over the pixels i.

    Args:
        isotropic: take the 2-norm over the axes; False takes the 1-norm.
        boundary: "periodic" joins opposite edges; "neumann" does not, and suits photographs.
        channels: "coupled" puts the channels of `(..., C, H, W)` inside the norm, so that they
            share their edges; "apart" does not. The default is apart, except for DeepInverse
            operators.
        axis_weights: a factor for the differences along each image axis, such as `(0.5, 1, 1)`
            for video `(T, H, W)`. They may be maps `(..., 2, H, W)`, one for each direction, whose
            leading dimensions line up with the batch's from the left.
        huber: an ε below which a difference of size t costs t²/(2ε), and above which it costs
            t − ε/2. That rounds off the staircases of plain TV.

    `axis_weights` and `huber` train if they are an `nn.Parameter` or come from a network.
    The per-pixel `weight` is an argument of the call, because it may come from a network.
    Calling a `TV` on images gives its value, as a loss.

    >>> A = operators.PartialDCT((16, 16))
    >>> tv = torchtv.TV(boundary="neumann", channels="coupled")
    >>> torchtv.reconstruct(A(torch.rand(3, 16, 16)), A, regularizer=tv).shape
    torch.Size([3, 16, 16])
    """

    isotropic: bool
    boundary: Literal["periodic", "neumann"]
    channels: Literal["apart", "coupled"] | None
    axis_weights: Any
    huber: Any
    self_contained = True
    _arguments = ("isotropic", "boundary", "channels", "axis_weights", "huber")

    def __init__(
        self,
        *,
        isotropic: bool = True,
        boundary: Literal["periodic", "neumann"] = "periodic",
        channels: Literal["apart", "coupled"] | None = None,
        axis_weights: Sequence[float | Tensor] | Tensor | None = None,
        huber: float | Tensor = 0.0,
    ) -> None:
        super().__init__()
        check_choice(boundary, "boundary", ("periodic", "neumann"))
        check_choice(channels, "channels", ("apart", "coupled", None))
        self.isotropic, self.boundary, self.channels = isotropic, boundary, channels
        keep_number(self, "huber", huber, or_zero=True)
        keep_axis_weights(self, axis_weights)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dataclass_fields__ and name in self.__dict__:
            raise dataclasses.FrozenInstanceError(f"cannot assign to {name}; make another TV")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TV) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> Any:
        """Equal modules count as one, so one that may hold tensors equals only itself."""
        plain = self.self_contained and has_fixed_axes(self) and isinstance(self.huber, float)
        fields = self.isotropic, self.boundary, self.channels, self.axis_weights, self.huber
        return fields if plain else id(self)

    @property
    def ndim(self) -> int | None:
        has_maps = isinstance(self.axis_weights, Tensor) and self.axis_weights.ndim > 1
        return None if has_maps or self.axis_weights is None else len(self.axis_weights)

    def analyze(self, u: Tensor) -> Tensor:
        """The periodic forward differences, with the image's axes along dimension 1."""
        axes = range(2 if self.channels == "coupled" else 1, u.ndim)
        return self.scaled(torch.stack([u.roll(-1, axis) - u for axis in axes], 1))

    @stands_in_for(analyze)
    def synthesize(self, v: Tensor) -> Tensor:
        parts = enumerate(self.scaled(v).unbind(1), start=-v.shape[1])
        return torch.stack([x.roll(1, axis) - x for axis, x in parts]).sum(0)

    def penalty(self, v: Tensor) -> Tensor:
        length = self.lengths(v)
        if isinstance(self.huber, float) and not self.huber:
            return length
        width = abs(self.huber) + torch.finfo(length.dtype).tiny ** 0.5  # training may take it to 0
        rounded = length.clamp_max(width)
        return rounded * (rounded / (2 * width)) + (length - rounded)

    @stands_in_for(penalty)
    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        longest = self.lengths(v).clamp_min(threshold + abs(self.huber))
        return v - self.counted(v) * (threshold / torch.where(longest > 0, longest, 1))

    def counted(self, v: Tensor) -> Tensor:
        if self.boundary == "periodic":
            return v
        v, ndim = v.clone(), v.ndim - (3 if self.channels == "coupled" else 2)
        for axis in range(ndim):
            v[:, axis].select(axis - ndim, -1).zero_()
        return v

    def lengths(self, v: Tensor) -> Tensor:
        """The norm of each pixel's differences, which broadcasts against v."""
        v = self.counted(v)
        squares = (v * v.conj()).real
        for dim, shared in ((1, self.isotropic), (2, self.channels == "coupled")):
            squares = squares.sum(dim, keepdim=True) if shared else squares
        return torch.where(squares > 0, squares, 1).sqrt() * (squares > 0)  # with finite gradients

    def scaled(self, v: Tensor) -> Tensor:
        """The differences times their `axis_weights`."""
        weights, axes = self.axis_weights, v.shape[1]
        if weights is None:
            return v
        if not isinstance(weights, torch.Tensor):
            weights = torch.stack([(x * v.new_ones(())).reshape(()) for x in weights])
        maps = weights.view(-1, *[1] * axes) if weights.ndim == 1 else weights
        sizes, shape = maps.shape[-axes:], v.shape[-axes:]
        fits = all([size in (1, wanted) for size, wanted in zip(sizes, shape)])
        if not fits or maps.ndim <= axes or maps.shape[-axes - 1] != axes:
            raise ValueError(
                f"axis_weights must have {axes} entries for images of shape {tuple(shape)}, or be "
                f"maps (..., {axes}, *shape); got shape {tuple(weights.shape)}"
            )
        maps = maps.to(v.dtype).reshape(-1, axes, *[1] * (v.ndim - 2 - axes), *sizes)
        return v * (maps if len(maps) == 1 else maps.repeat_interleave(v.shape[0] // len(maps), 0))

    @stands_in_for(analyze, scaled)
    def is_convolution(self) -> bool:
        return has_fixed_axes(self)

    @stands_in_for(analyze, synthesize, scaled)
    def fused(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior | None:
        if not has_fixed_axes(self):
            return None
        # The kernels' norm takes all planes or one, so it cannot pair those of several channels.
        paired = complex and self.channels == "apart" and like.shape[1] > 2
        whole = None if paired else shortcut(self, "_fused_kind")
        kind = whole() if whole else FusedDifferences
        return kind(self, like, weight, complex, grid_of(self, like, complex))

    @stands_in_for(penalty, prox, counted, lengths)
    def _fused_kind(self) -> type[Prior]:
        return FusedHuber if isinstance(self.huber, Tensor) or self.huber else FusedTV


def tv_like(prior: Prior, weight: Tensor | None, like: Tensor | None = None) -> Prior:
    """TV on the grid by which `prior` measures slopes."""
    return FusedTV(None, prior.like if like is None else like, weight, prior.complex, prior.grid)

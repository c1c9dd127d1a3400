"""Total variation."""

import dataclasses
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchtv.common.checks import check_choice, check_fixed, check_positive
from torchtv.common.shortcuts import shortcut, stands_in_for
from torchtv.kernels.grid import Grid
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.fused import FusedDifferences, FusedHuber, FusedTV
from torchtv.regularizers.prior import Prior


@dataclasses.dataclass(kw_only=True, unsafe_hash=True)
class TV(Regularizer):
    """Which total variation to use: TV(u) = Σᵢ weightᵢ ‖Dᵢu‖, over the pixels i.

    Args:
        isotropic: take the 2-norm over the axes; False takes the 1-norm.
        boundary: "periodic" joins opposite edges; "neumann" does not, and suits photographs.
        channels: "coupled" puts the channels of `(..., C, H, W)` inside the norm, so that they
            share their edges; "apart" does not. The default is apart, except for DeepInverse
            operators.
        axis_weights: a factor for the differences along each image axis, such as `(0.5, 1, 1)`
            for video `(T, H, W)`.
        huber: an ε below which a difference of size t costs t²/(2ε), and above which it costs
            t − ε/2. That rounds off the staircases of plain TV.

    The per-pixel `weight` is an argument of the call, because it may come from a network.
    Calling a `TV` on images gives its value, as a loss.

    >>> A = operators.PartialDCT((16, 16))
    >>> tv = torchtv.TV(boundary="neumann", channels="coupled")
    >>> torchtv.reconstruct(A(torch.rand(3, 16, 16)), A, tv=tv).shape
    torch.Size([3, 16, 16])
    """

    isotropic: bool = True
    boundary: Literal["periodic", "neumann"] = "periodic"
    channels: Literal["apart", "coupled"] | None = None
    axis_weights: tuple[float, ...] | None = None
    huber: float = 0.0
    self_contained = True

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        check_positive(self.huber, "huber", or_zero=True)
        object.__setattr__(self, "huber", float(self.huber))
        check_choice(self.boundary, "boundary", ("periodic", "neumann"))
        check_choice(self.channels, "channels", ("apart", "coupled", None))
        if self.axis_weights is not None:
            for weight in self.axis_weights:
                check_fixed(weight, "axis_weights")
                check_positive(weight, "axis_weights", or_zero=True)
            check_positive(sum(self.axis_weights), "the sum of axis_weights")
            object.__setattr__(self, "axis_weights", tuple(map(float, self.axis_weights)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dataclass_fields__:
            if name in self.__dict__:
                raise dataclasses.FrozenInstanceError(f"cannot assign to {name}; make another TV")
            check_fixed(value, name)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__init__(self)  # released pickles hold the fields alone
        self.__dict__.update(state)

    @property
    def ndim(self) -> int | None:
        return len(self.axis_weights) if self.axis_weights else None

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
        if not self.huber:
            return length
        rounded = length.clamp_max(self.huber)
        return rounded.square() / (2 * self.huber) + (length - rounded)

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        longest = self.lengths(v).clamp_min(threshold + self.huber)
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
        if self.axis_weights is None:
            return v
        return torch.stack([c * x for c, x in zip(self.axis_weights, v.unbind(1), strict=True)], 1)

    @stands_in_for(analyze, synthesize, scaled)
    def fused(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        grid = grid_of(self, like, complex)
        # The kernels' norm takes all planes or one, so it cannot pair those of several channels.
        paired = complex and self.channels == "apart" and like.shape[1] > 2
        whole = None if paired else shortcut(self, "_fused_kind")
        return (whole() if whole else FusedDifferences)(self, like, weight, complex, grid)

    @stands_in_for(penalty, prox, counted, lengths)
    def _fused_kind(self) -> type[Prior]:
        return FusedHuber if self.huber else FusedTV


def grid_of(regularizer: Any, like: Tensor, complex: bool) -> Grid:
    """The options of TV or TGV, as the kernels take them."""
    shape = tuple(like.shape[2:])
    factors = regularizer.axis_weights or (1.0,) * len(shape)
    if len(factors) != len(shape):
        raise ValueError(
            f"axis_weights must have {len(shape)} entries for images of shape {shape}, "
            f"got {factors}"
        )
    coupled = complex or regularizer.channels != "apart"
    return Grid(factors, regularizer.isotropic, regularizer.boundary == "neumann", coupled)


def tv_like(prior: Prior, weight: Tensor | None, like: Tensor | None = None) -> Prior:
    """TV on the grid by which `prior` measures slopes."""
    return FusedTV(None, prior.like if like is None else like, weight, prior.complex, prior.grid)

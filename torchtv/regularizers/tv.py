"""The user's choice of total variation."""

from dataclasses import dataclass
from typing import Literal

from torchtv._checks import check_choice, check_positive


@dataclass(frozen=True, kw_only=True)
class TV:
    """Which total variation to use: TV(u) = Σᵢ weightᵢ ‖Dᵢu‖, over the pixels i.

    Args:
        isotropic: take the 2-norm over the axes; False takes the 1-norm.
        boundary: "periodic" joins opposite edges; "neumann" does not, and suits photographs.
        channels: "coupled" puts the channels of `(..., C, H, W)` inside the norm, so that they
            share their edges; "apart" does not. The default is apart, except for DeepInverse
            operators.
        axis_weights: a factor for the differences along each image axis, such as `(0.5, 1, 1)`
            for video `(T, H, W)`.

    The per-pixel `weight` is an argument of the call, because it may come from a network.

    >>> A = operators.PartialDCT((16, 16))
    >>> tv = torchtv.TV(boundary="neumann", channels="coupled")
    >>> torchtv.reconstruct(A(torch.rand(3, 16, 16)), A, tv=tv).shape
    torch.Size([3, 16, 16])
    """

    isotropic: bool = True
    boundary: Literal["periodic", "neumann"] = "periodic"
    channels: Literal["apart", "coupled"] | None = None
    axis_weights: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        check_choice(self.boundary, "boundary", ("periodic", "neumann"))
        check_choice(self.channels, "channels", ("apart", "coupled", None))
        if self.axis_weights is not None:
            for weight in self.axis_weights:
                check_positive(weight, "axis_weights", or_zero=True)
            check_positive(sum(self.axis_weights), "the sum of axis_weights")
            object.__setattr__(self, "axis_weights", tuple(map(float, self.axis_weights)))

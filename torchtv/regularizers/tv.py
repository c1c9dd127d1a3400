"""The user's choice of total variation."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchtv._checks import broadcasts_to, check_choice, check_positive
from torchtv._tensors import as_float
from torchtv.kernels.grid import Grid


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

    def __post_init__(self) -> None:
        check_choice(self.boundary, "boundary", ("periodic", "neumann"))
        check_choice(self.channels, "channels", ("apart", "coupled", None))
        if self.axis_weights is not None:
            for weight in self.axis_weights:
                check_positive(weight, "axis_weights", or_zero=True)
            check_positive(sum(self.axis_weights), "the sum of axis_weights")
            object.__setattr__(self, "axis_weights", tuple(map(float, self.axis_weights)))

    def __call__(
        self, x: Tensor, *, weight: Tensor | None = None, ndim: int | None = None
    ) -> Tensor:
        """The total variation of each image: `(*batch, H, W)` to `batch`.

        Coupled channels are one image. Where a difference is zero, so is its gradient.

        Args:
            x: real or complex images.
            weight: a non-negative weight per pixel.
            ndim: the number of image axes; by default that of `axis_weights`, or 2.

        >>> torchtv.TV(boundary="neumann")(torch.tensor([[0.0, 2.0], [0.0, 2.0]]))
        tensor(4.)
        """
        x, coupled = as_float(x, "x"), self.channels == "coupled"
        ndim = (len(self.axis_weights or ()) or 2) if ndim is None else ndim
        check_choice(ndim, "ndim", (1, 2, 3))
        if x.ndim < ndim + coupled:
            raise ValueError(
                f"x must have {ndim} image axes{' after its channels' * coupled}, "
                f"got shape {tuple(x.shape)}; for a signal, pass ndim=1"
            )
        batch, shape = x.shape[: -ndim - coupled], x.shape[-ndim:]
        u = x.reshape(batch.numel(), x.shape[-ndim - 1] if coupled else 1, *shape)
        u = torch.cat([u.real, u.imag], 1) if u.is_complex() else u
        grid = self.on_grid(tuple(shape), couple_planes=True)
        # In units of its largest difference, so that no square leaves the dtype's range.
        field = grid.D(u)
        unit = field.detach().abs().amax((0, *range(2, field.ndim)), keepdim=True)
        unit = torch.where(unit > 0, unit, 1)
        lengths = (grid.lengths(field / unit).sum(0) * unit[0]).reshape(
            *batch, *[1] * coupled, *shape
        )
        if weight is not None:
            weight = as_float(weight, "weight")
            check_positive(weight, "weight", or_zero=True)
            if not broadcasts_to(weight.shape, lengths.shape):
                raise ValueError(
                    f"weight must broadcast to shape {tuple(lengths.shape)}, "
                    f"got {tuple(weight.shape)}"
                )
            lengths = lengths * weight
        return lengths.flatten(len(batch)).sum(-1)

    def on_grid(self, shape: tuple[int, ...], couple_planes: bool) -> Grid:
        factors = self.axis_weights or (1.0,) * len(shape)
        if len(factors) != len(shape):
            raise ValueError(
                f"axis_weights must have {len(shape)} entries for images of shape {shape}, "
                f"got {factors}"
            )
        return Grid(factors, self.isotropic, self.boundary == "neumann", couple_planes)

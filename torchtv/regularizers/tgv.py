"""Total generalised variation of second order (Bredies, Kunisch and Pock, 2010)."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchtv.common.checks import check_choice
from torchtv.common.shortcuts import stands_in_for
from torchtv.kernels.second_order import SecondOrder
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.fused import FusedTGV
from torchtv.regularizers.options import fixed_axis_weights, grid_of, keep_number
from torchtv.regularizers.prior import Prior
from torchtv.regularizers.tv import TV


class TGV(Regularizer):
    """min over v of Σᵢ‖(Du − v)ᵢ‖ + α Σᵢ‖(Ev)ᵢ‖: TV that lets ramps through without staircases.

    E is the symmetrised gradient of the field v, by backward differences, in Frobenius's norm. It
    works in `reconstruct`, the functions built on it, `ADMM`, and networks around `ADMM`.

    Args:
        alpha: the weight of the second order; it trains if it is an `nn.Parameter`.
        boundary: "periodic" joins opposite edges; "neumann" does not, and suits photographs.
        channels: as for `TV`.
        axis_weights: a fixed factor for the slopes along each axis.

    >>> ramp = torch.linspace(0, 1, 32).expand(32, 32)
    >>> u = torchtv.denoise(ramp, mu=5, regularizer=torchtv.TGV(boundary="neumann"))
    >>> bool(torchtv.psnr(u, ramp) > 50)
    True
    """

    has_unknowns = self_contained = isotropic = True
    _arguments = ("alpha", "boundary", "channels", "axis_weights")
    alpha: Any
    axis_weights: tuple[float, ...] | None = None

    def __init__(
        self,
        *,
        alpha: float | Tensor = 2.0,
        boundary: Literal["periodic", "neumann"] = "periodic",
        channels: Literal["apart", "coupled"] | None = None,
        axis_weights: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        check_choice(boundary, "boundary", ("periodic", "neumann"))
        check_choice(channels, "channels", ("apart", "coupled", None))
        keep_number(self, "alpha", alpha)
        self.boundary, self.channels = boundary, channels
        self.axis_weights = fixed_axis_weights(axis_weights)

    @property
    def ndim(self) -> int | None:
        return len(self.axis_weights) if self.axis_weights else None

    # L is D, as for TV, and φ holds the minimum over the field.
    analyze, synthesize, scaled = TV.analyze, TV.synthesize, TV.scaled

    def penalty(self, v: Tensor) -> Tensor:
        model, field = self._model_and_field(v)
        return model.least_penalties(field, None).sum((0, 2))

    @stands_in_for(penalty)
    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        model, field = self._model_and_field(v)
        threshold = (threshold * v.real.new_ones([1] * v.ndim)).flatten(1, -len(field) - 1)
        rest = field - model.best_field(field, threshold, smoothing=1.0)
        w = (field - model.grid.project(rest, threshold)).movedim(0, 1)
        return (torch.complex(*w.chunk(2, 2)) if v.is_complex() else w).reshape(v.shape)

    @stands_in_for(analyze, synthesize, scaled, penalty, prox)
    def fused(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        return FusedTGV(self, like, weight, complex, grid_of(self, like, complex))

    def second_weight(self, like: Tensor) -> Any:
        """α, which stays positive however it is trained."""
        alpha = self.alpha
        return alpha.abs().to(like.dtype).reshape(()) if isinstance(alpha, Tensor) else alpha

    def _model_and_field(self, v: Tensor) -> tuple[SecondOrder, Tensor]:
        field = (v if self.channels == "coupled" else v[:, :, None]).movedim(1, 0)
        field = torch.cat([field.real, field.imag], 2) if v.is_complex() else field
        return SecondOrder(grid_of(self, field[0], True), self.second_weight(field)), field

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, boundary={self.boundary!r}, channels={self.channels!r}"

"""Total generalised variation of second order (Bredies, Kunisch and Pock, 2010)."""

from typing import Literal

import torch
from torch import Tensor

from torchtv.common.checks import check_choice, check_fixed, check_positive
from torchtv.common.shortcuts import stands_in_for
from torchtv.kernels.second_order import SecondOrder
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.fused import FusedTGV
from torchtv.regularizers.prior import Prior
from torchtv.regularizers.tv import TV, grid_of


class TGV(Regularizer):
    """min over v of Σᵢ‖(Du − v)ᵢ‖ + α Σᵢ‖(Ev)ᵢ‖: TV that lets ramps through without staircases.

    E is the symmetrised gradient of the field v, by backward differences, in Frobenius's norm. It
    works in `reconstruct`, the functions built on it, `ADMM`, and networks around `ADMM`.

    Args:
        alpha: the weight of the second order.
        boundary: "periodic" joins opposite edges; "neumann" does not, and suits photographs.
        channels: as for `TV`.

    >>> ramp = torch.linspace(0, 1, 32).expand(32, 32)
    >>> u = torchtv.denoise(ramp, mu=5, regularizer=torchtv.TGV(boundary="neumann"))
    >>> bool(torchtv.psnr(u, ramp) > 50)
    True
    """

    has_unknowns = self_contained = isotropic = True
    axis_weights = None

    def __init__(
        self,
        *,
        alpha: float = 2.0,
        boundary: Literal["periodic", "neumann"] = "periodic",
        channels: Literal["apart", "coupled"] | None = None,
    ) -> None:
        super().__init__()
        check_choice(boundary, "boundary", ("periodic", "neumann"))
        check_choice(channels, "channels", ("apart", "coupled", None))
        check_positive(alpha, "alpha")
        check_fixed(alpha, "alpha")
        self.alpha, self.boundary, self.channels = float(alpha), boundary, channels

    # L is D, as for TV, and φ holds the minimum over the field.
    analyze, synthesize, scaled = TV.analyze, TV.synthesize, TV.scaled

    def penalty(self, v: Tensor) -> Tensor:
        model, field = self._model_and_field(v)
        return model.least_penalties(field, None).sum((0, 2))

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        model, field = self._model_and_field(v)
        threshold = (threshold * v.real.new_ones([1] * v.ndim)).flatten(1, -len(field) - 1)
        rest = field - model.best_field(field, threshold, smoothing=1.0)
        w = (field - model.grid.project(rest, threshold)).movedim(0, 1)
        return (torch.complex(*w.chunk(2, 2)) if v.is_complex() else w).reshape(v.shape)

    @stands_in_for(analyze, synthesize, scaled, penalty, prox)
    def fused(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        return FusedTGV(self, like, weight, complex, grid_of(self, like, complex))

    def _model_and_field(self, v: Tensor) -> tuple[SecondOrder, Tensor]:
        field = (v if self.channels == "coupled" else v[:, :, None]).movedim(1, 0)
        field = torch.cat([field.real, field.imag], 2) if v.is_complex() else field
        return SecondOrder(grid_of(self, field[0], True), self.alpha), field

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, boundary={self.boundary!r}, channels={self.channels!r}"

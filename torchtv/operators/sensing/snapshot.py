"""Snapshot compressive imaging: many coded frames on one sensor."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.checks import check_count
from torchtv.common.tensors import divide, match_precision, register
from torchtv.operators.base import DataStep, Operator
from torchtv.operators.masks import as_mask
from torchtv.operators.traits import Traits


class Snapshot(Operator):
    """f = Σₜ masksₜ · xₜ, with frame t moved right by t · `shift` pixels, as a prism does.

    Maps videos or spectral cubes `(..., T, H, W)` to `(..., H, W + (T − 1) · shift)`. `masks` is
    `(T, H, W)`; leading dimensions give each sample its own.

    >>> operators.Snapshot(torch.ones(3, 1, 2), shift=1)(torch.ones(3, 1, 2))
    tensor([[1., 2., 2., 1.]])
    """

    self_contained, traits = True, Traits(is_film=True)
    masks: Tensor

    def __init__(self, masks: Any, shift: int = 0) -> None:
        masks = as_mask(masks)
        if masks.ndim < 3:
            raise ValueError(
                f"masks must have shape (frames, H, W), got {tuple(masks.shape)}; "
                "for one mask on all frames, pass mask.expand(frames, -1, -1)"
            )
        check_count(shift, "shift", minimum=0)
        count, height, width = masks.shape[-3:]
        super().__init__((count, height, width), (height, width + (count - 1) * shift))
        register(self, "masks", masks)
        self.shift, self.batch_shape = int(shift), tuple(masks.shape[:-3])

    def _sum(self, x: Tensor) -> Tensor:
        if not self.shift:
            return x.sum(-3)
        reach = (self.shape[0] - 1) * self.shift
        moved = (
            pad(y, (t * self.shift, reach - t * self.shift)) for t, y in enumerate(x.unbind(-3))
        )
        return sum(moved, next(moved))

    def _forward(self, x: Tensor) -> Tensor:
        return self._sum(x * match_precision(self.masks, x))

    def _adjoint(self, f: Tensor) -> Tensor:
        count, _, width = self.shape
        views = [f.narrow(-1, t * self.shift, width) for t in range(count if self.shift else 1)]
        return torch.stack(views, -3) * match_precision(self.masks, f)

    def _row_energy(self, like: Tensor) -> Tensor:
        """The diagonal of AAᵀ, which has no other entries."""
        return self._sum(match_precision(self.masks, like).square())

    def _norm(self, like: Tensor) -> Tensor:
        return self._row_energy(like).amax((-2, -1)).sqrt()

    def data_step(self, f: Tensor) -> DataStep:
        energy = self._row_energy(f)
        return lambda v, damping: (
            v + self.adjoint(divide(f - self(v), energy + damping[..., 0, :, :]))
        )

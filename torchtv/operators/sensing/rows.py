"""What the fast transforms share: a list of rows, and a scramble of the pixels."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import check_ratio
from torchtv.common.tensors import as_tensor, is_concrete, lasting
from torchtv.operators.base import Operator
from torchtv.operators.traits import Traits


def row_count(ratio: float, pixels: int) -> int:
    check_ratio(ratio)
    return max(1, round(ratio * pixels))


def random_rows(count: int, pixels: int, source: torch.Generator) -> Tensor:
    """Sorted random rows that include row 0, without which the mean would not be measured."""
    others = torch.randperm(pixels - 1, generator=source, device="cpu")[: count - 1] + 1
    return torch.cat([others.new_zeros(1), others.sort().values]).to(torch.get_default_device())


class PartialTransform(Operator):
    """Chosen `rows` of a square transform of the pixels `x.flatten()[permutation]`."""

    rows: Tensor
    permutation: Tensor
    index_names = ("rows", "permutation")

    def _store(self, rows: Any, permutation: Any, scramble: bool, source: torch.Generator) -> None:
        pixels = math.prod(self.shape)
        rows = checked_indices(rows, "rows", pixels)
        if permutation is None and scramble:
            permutation = torch.randperm(pixels, generator=source, device="cpu")
        elif permutation is None:
            permutation = torch.arange(pixels)
        else:
            permutation = _permutation(permutation, pixels)
        if is_concrete(permutation):  # scrambled, if most pixels have lost their neighbour
            self.traits = Traits(
                incoherent=bool(2 * (permutation.diff().abs() == 1).sum() < pixels - 1)
            )
        self.rows, self.permutation = lasting(rows), lasting(permutation.to(rows.device))
        self.measurement_shape = (len(rows),)

    def _checked_permutation(self) -> Tensor:
        """As int32, for kernels that trust it; `load_state_dict` may have put anything there."""
        return _permutation(self.permutation, math.prod(self.shape)).int()


def _permutation(value: Any, pixels: int) -> Tensor:
    permutation = checked_indices(value, "permutation", pixels)
    if len(permutation) != pixels:
        raise ValueError(f"permutation must list {pixels} pixels, got {len(permutation)}")
    return permutation


def checked_indices(value: Any, name: str, pixels: int) -> Tensor:
    index = as_tensor(value, name)
    integral = not (index.is_floating_point() or index.is_complex() or index.dtype == torch.bool)
    if index.ndim != 1 or len(index) == 0 or not integral:
        raise ValueError(
            f"{name} must be a non-empty list of integers, got {index.dtype} "
            f"of shape {tuple(index.shape)}"
        )
    index = index.long()
    if is_concrete(index):
        if index.min() < 0 or index.max() >= pixels:
            raise ValueError(
                f"{name} must lie in 0..{pixels - 1} (counted from 0), "
                f"got {int(index.min())}..{int(index.max())}"
            )
        if index.bincount().max() > 1:
            raise ValueError(f"{name} must not repeat, got {int(index.bincount().argmax())} twice")
    return index

"""The paper's operator: random rows of the DCT of scrambled pixels."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchtv._linear import apply_linear, is_recorded
from torchtv._tensors import generator, real_dtype
from torchtv.kernels.launch import can_fuse, can_fuse_untracked
from torchtv.operators.base import DataStep
from torchtv.operators.dct_plans import FusedPlan, LibraryPlan
from torchtv.operators.rows import (
    PartialTransform,
    by_parts,
    checked_indices,
    random_rows,
    row_count,
)

_suits = functools.cache(FusedPlan.suits)


class PartialDCT(PartialTransform):
    """f = DCT(x.flatten()[permutation])[rows], with the orthonormal DCT-II, so AAᵀ = I.

    Maps `(..., *shape)` to `(..., m)` with m = round(ratio · pixels), in O(n log n) for any size.
    Random rows always include the constant one. `scramble=False` leaves the pixels in order, which
    reconstructs far worse. `rows` and `permutation` replace the random draws.

    >>> A = operators.PartialDCT((16, 20), ratio=0.3, seed=0)
    >>> A(torch.rand(4, 16, 20)).shape
    torch.Size([4, 96])
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        ratio: float = 0.3,
        *,
        seed: int | None = 0,
        scramble: bool = True,
        rows: Any = None,
        permutation: Any = None,
    ) -> None:
        super().__init__(shape, None)
        pixels, source = math.prod(self.shape), generator(seed)
        if rows is None:
            rows = random_rows(row_count(ratio, pixels), pixels, source)
        self._store(rows, permutation, scramble, source)

    def _plan(self, like: Tensor) -> LibraryPlan | FusedPlan:
        fused = can_fuse(like) and _suits(len(self.permutation))

        def build() -> LibraryPlan | FusedPlan:
            rows = checked_indices(self.rows, "rows", len(self.permutation))
            return (FusedPlan if fused else LibraryPlan)(rows, self._checked_permutation(), like)

        return self.cached(f"plan {fused}", like, build)

    def _measure(self, pixels: Tensor) -> Tensor:
        plan = self._plan(pixels)
        return plan.read(plan.transform(pixels))

    def _back_project(self, f: Tensor) -> Tensor:
        plan = self._plan(f)
        return plan.invert(plan.write(f))

    def _project(self, pixels: Tensor) -> Tensor:
        return self._plan(pixels).project(pixels)

    def _forward(self, x: Tensor) -> Tensor:
        if x.numel() == 0:
            return x.flatten(-self.ndim)[..., : len(self.rows)]
        measure = functools.partial(apply_linear, self._measure, self._back_project)
        return by_parts(measure, x.flatten(-self.ndim))

    def _adjoint(self, f: Tensor) -> Tensor:
        if f.numel() == 0:
            return f.new_zeros(*f.shape[:-1], *self.shape)
        back_project = functools.partial(apply_linear, self._back_project, self._measure)
        return by_parts(back_project, f).unflatten(-1, self.shape)

    def gram(self, x: Tensor) -> Tensor:
        x = self._accept(x, "x", self.shape)
        # A subclass may have changed the map.
        if x.is_complex() or x.numel() == 0 or type(self) is not PartialDCT:
            return super().gram(x)
        return apply_linear(self._project, self._project, x.flatten(-self.ndim)).view(x.shape)

    def frame_bound(self, like: Tensor) -> Tensor:
        return like.new_ones((), dtype=real_dtype(like))

    def data_step(self, f: Tensor) -> DataStep | None:
        if f.is_complex() or type(self) is not PartialDCT:
            return super().data_step(f)
        plan, ndim, count = self._plan(f), self.ndim, f.numel() // f.shape[-1]
        pixels = count * len(self.permutation)
        target, fused = plan.write(f.detach() if is_recorded(f) else f), isinstance(plan, FusedPlan)
        back_projection = lambda: self._adjoint(f)  # noqa: E731
        if not torch.compiler.is_compiling():  # which cannot trace the making of a cache
            back_projection = functools.cache(back_projection)

        def step(v: Tensor, damping: Tensor) -> Tensor:
            matched = damping.numel() == count and v.numel() == pixels
            if fused and matched and can_fuse_untracked(v, damping, f):
                return plan.blend(v, target, damping)
            if fused or is_recorded(v, damping, f):
                pull = self._adjoint(f) if torch.compiler.is_compiling() else back_projection()
                return v.addcdiv(pull - self.gram(v), 1 + damping)
            return plan.blend(v.flatten(-ndim), target, damping.flatten(-ndim)).view(v.shape)

        return step

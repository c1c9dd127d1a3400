"""The paper's operator: random rows of the DCT of scrambled pixels."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv._devices import is_transformed
from torchtv._linear import apply_linear, apply_step, is_recorded
from torchtv._tensors import by_parts, generator, is_tracked, real_dtype
from torchtv.kernels import cosine
from torchtv.operators.base import DataStep
from torchtv.operators.sensing.rows import PartialTransform, checked_indices, random_rows, row_count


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

    def _planner(self, like: Tensor) -> Callable[[Tensor], cosine.Plan]:
        """The plan for a tensor. A backward pass gets that of `like` without asking the cache."""
        twins = cosine.family.twins(like) if not torch.compiler.is_compiling() else None

        def build() -> cosine.Plan:
            rows = checked_indices(self.rows, "rows", len(self.permutation))
            return cosine.new_plan(like.detach(), rows, self._checked_permutation())

        plan = self.cached(f"plan {twins and twins.__name__}", like, build)
        if isinstance(plan, cosine.LibraryPlan):
            return lambda _: plan
        return lambda x: plan if cosine.family.twins(x) is twins else self._planner(x)(x)

    def _maps(self, like: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        planner = self._planner(like)

        def measure(pixels: Tensor) -> Tensor:
            plan = planner(pixels)
            return plan.read(plan.transform(pixels))

        def back_project(f: Tensor) -> Tensor:
            plan = planner(f)
            return plan.invert(plan.write(f))

        return measure, back_project

    def _forward(self, x: Tensor) -> Tensor:
        if x.numel() == 0:
            return x.flatten(-self.ndim)[..., : len(self.rows)]
        return by_parts(lambda y: apply_linear(*self._maps(y), y), x.flatten(-self.ndim))

    def _adjoint(self, f: Tensor) -> Tensor:
        if f.numel() == 0:
            return f.new_zeros(*f.shape[:-1], *self.shape)
        return by_parts(lambda y: apply_linear(*self._maps(y)[::-1], y), f).unflatten(
            -1, self.shape
        )

    def gram(self, x: Tensor) -> Tensor:
        x = self._accept(x, "x", self.shape)
        # A subclass may have changed the map.
        if x.is_complex() or x.numel() == 0 or type(self) is not PartialDCT:
            return super().gram(x)
        planner = self._planner(x)

        def project(pixels: Tensor) -> Tensor:
            return planner(pixels).descend(pixels, None, None, False)

        return apply_linear(project, project, x.flatten(-self.ndim)).view(x.shape)

    def frame_bound(self, like: Tensor) -> Tensor:
        return like.new_ones((), dtype=real_dtype(like))

    def gradient_step(self, f: Tensor) -> DataStep | None:
        return self._step(f, damped=False)

    def data_step(self, f: Tensor) -> DataStep | None:
        """Since AAᵀ = I, it is a gradient step of length 1/(1 + damping)."""
        return self._step(f, damped=True) or super().data_step(f)

    def _step(self, f: Tensor, damped: bool) -> DataStep | None:
        if f.is_complex() or not f.numel() or type(self) is not PartialDCT:
            return None
        count, pixels = math.prod(f.shape[:-1]), len(self.permutation)
        planner, data = self._planner(f), f.reshape(count, -1)
        own = planner(f)
        target = own.write(data.detach() if is_recorded(f) else data)

        def move(x: Tensor, length: Tensor, damped: bool = False) -> Tensor:
            plan = planner(x)
            return plan.descend(x, target if plan is own else plan.write(data), length, damped)

        def contract(x: Tensor, length: Tensor) -> Tensor:
            return planner(x).descend(x, None, length, False)

        def step(v: Tensor, length: Tensor) -> Tensor:
            if (
                is_recorded(f)
                or length.numel() != count
                or v.numel() != count * pixels
                or v.is_complex()
            ):
                length = (1 + length).reciprocal() if damped else length
                return v + length * self.adjoint(f - self(v))
            x, length = v.reshape(count, pixels), length.reshape(count, 1)
            if not is_tracked(x, length) or is_transformed(x):
                return move(x, length, damped).view(v.shape)
            length = (1 + length).reciprocal() if damped else length
            return apply_step(move, contract, x, length).view(v.shape)

        return step

"""The paper's operator: random rows of the DCT of scrambled pixels."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.common.autograd import apply_linear, apply_step, is_recorded
from torchtv.common.tensors import by_parts, generator, real_dtype
from torchtv.kernels import cosine
from torchtv.kernels.recording import recorded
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

    self_contained = True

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
        if x.is_complex() or x.numel() == 0:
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

    def _slots(self, f: Tensor) -> Tensor:
        return self._planner(f)(f).write(f)

    def _moved(self, x: Tensor, slots: Tensor, length: Tensor, damped: bool) -> Tensor:
        return _descended(self._planner(x)(x), x, slots, length, damped)

    def _step(self, f: Tensor, damped: bool) -> DataStep | None:
        if f.is_complex() or not f.numel():
            return None
        count, pixels = math.prod(f.shape[:-1]), len(self.permutation)
        planner, data = self._planner(f), f.reshape(count, f.shape[-1])
        own, tracked = planner(f), is_recorded(f)
        target = own.write(data.detach() if tracked else data)

        def move(
            x: Tensor, length: Tensor, damped: bool = False, towards_data: bool = True
        ) -> Tensor:
            plan = planner(x)
            goal = None if not towards_data else target if plan is own else plan.write(data)
            return _descended(plan, x, goal, length, damped)

        def step(v: Tensor, length: Tensor) -> Tensor:
            fits = length.numel() == count and v.numel() == count * pixels
            if (
                fits and self._is_recorded and not v.is_complex()
            ):  # the slots are those of either plan
                return recorded(self._moved, v, recorded(self._slots, data), length, damped)
            if fits and not (tracked or v.is_complex() or is_recorded(v, length)):
                return move(v, length, damped)
            length = (1 + length).reciprocal() if damped else length
            if not fits or tracked or v.is_complex():
                return v + length * self.adjoint(f - self(v))
            return apply_step(move, lambda x, length: move(x, length, False, False), v, length)

        return step


def _descended(
    plan: cosine.Plan, x: Tensor, slots: Tensor | None, length: Tensor, damped: bool
) -> Tensor:
    if plan.takes_images:
        return plan.descend(x, slots, length, damped)
    lengths = length.reshape(-1, 1)
    return plan.descend(x.reshape(lengths.shape[0], -1), slots, lengths, damped).view(x.shape)

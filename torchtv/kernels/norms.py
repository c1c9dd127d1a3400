"""The averages that the stopping rule and the step sizes look at."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.kernels.dispatch import Draw, Family
from torchtv.kernels.grid import TINY, Grid


class Averages(NamedTuple):
    """Means per sample, with u and the step in multiples of a unit that keeps them in range."""

    roots: Tensor  # √‖Dᵢu‖
    lengths: Tensor  # ‖Dᵢu‖
    gaps: Tensor  # weightᵢ‖Dᵢu‖ − ⟨project(λᵢ), Dᵢu⟩, or 0 without λ
    fourths: Tensor  # step⁴


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    grid, image = Grid((1.0, 0.5), True, True, True), (2, 1, side - 1, side)
    u, lam, step, unit = draw(*image), draw(2, *image), draw(*image), 1 + draw(2, 1, 1, 1)
    weight, coverage = draw(*image), draw(*image)
    return lambda: (*averages(grid, u, lam, step, unit, weight, coverage), mean_root(grid, u, unit))


family = Family(__name__, _example)


@family.primitive
def averages(
    grid: Grid,
    u: Tensor,
    lam: Tensor | None,
    step: Tensor,
    unit: Tensor,
    weight: Tensor | None,
    coverage: Tensor | None,
) -> Averages:
    """Each pixel counts by its `coverage`, which like `weight` is (N, 1, *shape)."""
    Du, dims = grid.D(u / unit), tuple(range(1 - u.ndim, 0))
    lengths = grid.lengths(Du)
    gaps = torch.zeros_like(lengths)
    if lam is not None:
        pairing = grid.pooled(grid.project(lam, weight) * Du)
        gaps = (lengths if weight is None else lengths * weight) - pairing
    share = 1 if coverage is None else coverage
    means = [(x * share).mean(0) for x in (lengths.sqrt(), lengths, gaps)]
    return Averages(*(x.mean(dims, keepdim=True) for x in (*means, (step * share / unit) ** 4)))


@family.primitive
def mean_root(grid: Grid, u: Tensor, unit: Tensor) -> Tensor:
    """The mean of √‖Dᵢu/unit‖. Its square is a typical slope, which few edges cannot dominate."""
    squares = grid.pooled(grid.counted(grid.D(u / unit)).square())
    roots = (squares + TINY) ** 0.25 * (squares > 0)
    return roots.mean(0).mean(tuple(range(1 - u.ndim, 0)), keepdim=True)

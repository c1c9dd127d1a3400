"""What the networks share: the loop over layers, and the parts of which a layer is made."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchtv.automatic.choosing_mu import mu_for_noise
from torchtv.common.checks import report_unless_finite
from torchtv.common.internals import is_under_func
from torchtv.common.tensors import full_precision
from torchtv.driver.loop import iterate
from torchtv.driver.running import returned
from torchtv.problem.data_step import STEPS, in_rows
from torchtv.problem.model import NEUMANN_TV
from torchtv.problem.problem import Problem
from torchtv.regularizers.prior import Prior
from torchtv.solvers.primal_dual import PrimalDual

_HINT = (
    "shrinkage is called as shrinkage(v, threshold) on differences of shape {}, and must return "
    "that shape; for a denoiser of images, use torchtv.PlugAndPlay(denoiser)"
)
#: What one layer hands to the next; its first entry is the image.
Carried = TypeVar("Carried", bound=tuple[Any, ...])

LEAST_NOISE = 1e-3  # relative to the image; it keeps ill-conditioned operators stable
_TV_ITERATIONS = 24  # about what `reconstruct` takes
_PRECONDITIONED_STEPS = 4  # what one layer leaves, the next takes up


def run_layers(
    layer: Callable[[int, Carried], Carried],
    carried: Carried,
    count: int,
    every_layer: bool = False,
    recompute: bool = False,
) -> list[Tensor]:
    """The last layer's image, or every layer's. `recompute` makes memory grow as √count."""

    def advance(carried: Carried, first: int, last: int) -> tuple[Carried, list[Tensor]]:
        kept = []
        for index in range(first, last):
            carried = layer(index, carried)
            kept += [carried[0]] if every_layer or index == count - 1 else []
        return carried, kept

    if not (recompute and torch.is_grad_enabled()):
        return advance(carried, 0, count)[1]
    if is_under_func(carried[0]):
        raise RuntimeError("checkpoints do not work under torch.func; pass checkpoint=False")
    # The first layer builds what the problem keeps, so that a recomputed one does the same twice.
    (carried, images), stride = advance(carried, 0, 1), math.isqrt(count // 2) + 1
    for first in range(1, count, stride):
        span = first, min(first + stride, count)
        carried, kept = checkpoint(advance, carried, *span, use_reentrant=False)
        images = images + kept
    return images


def within_bounds(problem: Problem, u: Tensor) -> Tensor:
    return u if problem.bounds is None else u.clamp(*problem.bounds)


def results(problem: Problem, images: list[Tensor], refuse: Callable[[], None]) -> list[Tensor]:
    """In the caller's shapes; `refuse` raises if the last is not finite."""
    report_unless_finite(images[-1], refuse)
    return [returned(problem, image) for image in images]


def tv_solution(problem: Problem, sigma: Tensor, iterations: int | None = None) -> Tensor:
    """Nearly `reconstruct`'s image, in a fixed number of steps that can be traced."""
    solver = PrimalDual(tol=0.0, max_iter=iterations or _TV_ITERATIONS, regularizer=NEUMANN_TV)
    return iterate(solver, problem, {"mu": mu_for_noise(problem, sigma)}).state.image


def fit(problem: Problem, z: Tensor, damping: Tensor, preconditioned: bool = True) -> Tensor:
    """argmin ‖Au − f‖² + damping · ‖u − z‖², or a few steps towards it."""
    with full_precision(z):
        steps = _PRECONDITIONED_STEPS if preconditioned else STEPS
        return problem.data.fit(z, damping, in_rows, steps, preconditioned).image


class OwnShrinkage:
    """Takes the place of `prior.shrink`. Each layer sets its `module`."""

    module: nn.Module
    was_called = False

    def __init__(self, prior: Prior) -> None:
        self.prior = prior

    def __call__(self, field: Tensor, threshold: Tensor) -> Tensor:
        self.was_called = True
        threshold = threshold * field.new_ones(field.shape[1], *[1] * (field.ndim - 2))
        counted, weight = self.prior.counted(field), self.prior.weight
        v = counted.transpose(0, 1).flatten(1, 2)
        try:
            w = self.module(v, threshold if weight is None else threshold * weight)
        except (TypeError, RuntimeError) as error:
            if type(error) not in (TypeError, RuntimeError):  # out of memory, or a signal
                raise
            raise type(error)(f"{error}. {_HINT.format(tuple(v.shape))}") from error
        if w.shape != v.shape:
            raise ValueError(
                f"shrinkage must return shape {tuple(v.shape)}, got {tuple(w.shape)}; "
                "it works on differences, and torchtv.PlugAndPlay takes a denoiser of images"
            )
        w = w.unflatten(1, (len(field), -1)).transpose(0, 1)
        return w if counted is field else field - self.prior.counted(field - w)

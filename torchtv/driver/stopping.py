"""The stopping rules that look at the images alone."""

import torch
from torch import Tensor

from torchtv.common.shortcuts import lazy
from torchtv.common.tensors import divide
from torchtv.driver.policies import Settings, State, StoppingRule
from torchtv.problem.units import resolution

#: The roundings that an iteration's transforms leave on a pixel: about log₂ of its pixels, twice.
ROUNDINGS = 32


class RelativeChange(StoppingRule):
    """‖u⁺ − u‖/‖u‖, as in the paper."""

    @lazy
    def resolution(self) -> Tensor | float:
        return resolution(self.problem.data)

    def change(self, old: State, new: State, settings: Settings, iteration: int) -> Tensor:
        length, jitter = self.problem.layout.length, self.resolution
        size = length(old.image).clamp_min(torch.finfo(old.image.dtype).tiny)
        change = length(new.image - old.image) / size
        return change.masked_fill(change < 2 * jitter, 0) if isinstance(jitter, Tensor) else change


class DistanceToLimit(StoppingRule):
    """The distance that the image has still to go, relative to its variations, for any method.

    If the distance d covered between reviews falls by the factor r, then d/(1 − r) remains
    (Aitken). A slower mode may hide below, so at least as many reviews as so far are assumed.
    Steps that are merely short do not fall, and so do not pass for convergence.
    """

    first = every = 10
    looks_back = False
    #: The image at the last review, the distance covered before it, and the verdict.
    seen: tuple[Tensor, Tensor, Tensor] | None = None

    def change(self, old: State, new: State, settings: Settings, iteration: int) -> Tensor:
        layout, u = self.problem.layout, new.image
        if self.seen is None:
            size = layout.length(u)
            self.seen = u, torch.zeros_like(size), torch.ones_like(size) + 0 * size
        elif iteration % self.every == 0:
            distance, (_, before, _) = layout.length(u - self.seen[0]), self.seen
            rounding = ROUNDINGS * torch.finfo(u.dtype).eps * layout.length(u)
            reviews = divide(before, before - distance).clamp_min(iteration / self.every)
            variations = layout.length(u - u.mean(layout.dims, keepdim=True))
            floor = self.problem.units.contrast * layout.pixels**0.5
            change = (distance * reviews / variations.maximum(floor)).masked_fill(
                distance >= before, 1
            )
            self.seen = u, distance, change.masked_fill(distance <= rounding, 0)
        return self.seen[2]

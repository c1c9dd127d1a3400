"""The states that released pickles hold, and how a run goes on from each."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.problem.problem import Problem


class IADMState(NamedTuple):
    image: Tensor
    Du: Any
    lam: Any

    def fields(self, problem: Problem) -> tuple[Tensor | None, ...] | None:
        """Those of today's state, or None if only the image carries over."""
        if not isinstance(self.lam, Tensor):
            return self._replace(lam=torch.stack(self.lam)).fields(problem)
        return self.image, problem.prior.grid.D(self.image) - self.lam, _ones(self.image)


class ADMMState(NamedTuple):
    image: Tensor
    u: Tensor
    target: Any
    beta: Tensor
    eta: Any = None
    zeta: Any = None
    outliers: Any = None
    xi: Any = None
    q: Any = None
    Atq: Any = None

    def fields(self, problem: Problem) -> tuple[Tensor | None, ...] | None:
        if not isinstance(self.target, Tensor):
            return None
        targets = [None if x is None else self.u - x / self.beta for x in (self.eta, self.zeta)]
        return *self[:4], *targets, self.beta, *self[6:]


class PDHGState(NamedTuple):
    image: Tensor
    previous: Any
    lam: Any
    eta: Any

    def fields(self, problem: Problem) -> None:
        return None


def _ones(image: Tensor) -> Tensor:
    return image.new_ones(len(image), *[1] * (image.ndim - 1))

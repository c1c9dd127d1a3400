"""The states that released pickles hold, and how a run goes on from each.

`upgraded` gives one as the `kind` that the solver wants; or as it is, and only its image is used.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class IADMState(NamedTuple):
    image: Tensor
    Du: Any
    lam: Any

    def upgraded(self, problem: Any, kind: Any, adapted: Any) -> Any:
        lam = self.lam if isinstance(self.lam, Tensor) else torch.stack(self.lam)
        one = problem.layout.per_sample(1.0, "beta")
        target = problem.prior.grid.D(self.image) - lam
        return Iterates(self.image, target, one).upgraded(problem, kind, adapted)


class Iterates(NamedTuple):
    image: Tensor
    target: Tensor
    beta: Tensor

    def upgraded(self, problem: Any, kind: Any, adapted: Any) -> Any:
        fits = kind._fields == ("image", "w", "lam", "beta")
        return kind(self.image, self.target, 0 * self.beta, self.beta) if fits else self, adapted


class SpectralIterates(NamedTuple):
    image: Tensor
    target: Tensor
    beta: Tensor
    last_image: Tensor
    last_gradient: Tensor
    cap: Tensor
    recent: Tensor
    usual: Tensor

    def upgraded(self, problem: Any, kind: Any, adapted: Any) -> Any:
        secant = {f"_{name}": x for name, x in self._asdict().items()}
        return Iterates(self.image, self.target, self.beta).upgraded(problem, kind, secant)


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

    def upgraded(self, problem: Any, kind: Any, adapted: Any) -> Any:
        if not isinstance(self.target, Tensor) or "z_target" not in kind._fields:
            return self, adapted
        targets = [None if x is None else self.u - x / self.beta for x in (self.eta, self.zeta)]
        first, last = (self.image, self.u, self.target), (self.outliers, self.xi, self.q, self.Atq)
        return kind(*first, self.beta, *targets, self.beta, *last), adapted


class PDHGState(NamedTuple):
    image: Tensor
    previous: Any
    lam: Any
    eta: Any

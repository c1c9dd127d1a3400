"""Which optimisation problem to solve, apart from its data."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from torchtv.common.checks import check_choice, check_positive
from torchtv.fidelities import FIDELITIES
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.tv import TV

Bounds = tuple[float | None, float | None]
FidelityName = Literal["l2", "l1", "poisson"]

PLAIN_TV, NEUMANN_TV = TV(), TV(boundary="neumann")


@dataclass(frozen=True)
class Model:
    regularizer: Regularizer = PLAIN_TV
    bounds: Bounds | None = None
    fidelity: FidelityName = "l2"

    def __post_init__(self) -> None:
        if not isinstance(self.regularizer, Regularizer):
            raise TypeError(
                f"regularizer must be a torchtv.TV or another Regularizer, got {self.regularizer!r}"
            )
        check_choice(self.fidelity, "fidelity", tuple(FIDELITIES))
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _checked_bounds(self.bounds))


def _checked_bounds(bounds: Any) -> Bounds | None:
    problem = (
        f"bounds must be (lower, upper) with lower < upper and None for no bound, got {bounds}"
    )
    ends = bounds if isinstance(bounds, tuple | list) else [bounds]
    if any([getattr(x, "requires_grad", False) for x in ends]):
        raise TypeError("bounds are fixed and get no gradient; pass numbers, or clamp the result")
    try:
        lower, upper = (None if bound is None else float(bound) for bound in bounds)
    except (TypeError, ValueError):
        raise ValueError(problem) from None
    if not (-math.inf if lower is None else lower) < (math.inf if upper is None else upper):
        raise ValueError(problem)
    lower, upper = (None if bound in (-math.inf, math.inf) else bound for bound in (lower, upper))
    return None if lower is None and upper is None else (lower, upper)


def is_exact(mu: Any) -> bool:
    """`mu=math.inf` stands for the constraint Au = f."""
    return isinstance(mu, float) and mu == math.inf


def check_mu(mu: Any) -> None:
    if not is_exact(mu):
        check_positive(mu, "mu")

"""Which optimisation problem to solve, apart from its data."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from torchtv._checks import check_choice, check_positive
from torchtv.regularizers.tv import TV

Bounds = tuple[float | None, float | None]
Fidelity = Literal["l2", "l1"]


@dataclass(frozen=True)
class Model:
    tv: TV
    bounds: Bounds | None = None
    fidelity: Fidelity = "l2"

    def __post_init__(self) -> None:
        if not isinstance(self.tv, TV):
            raise TypeError(f"tv must be a torchtv.TV, got {self.tv!r}")
        check_choice(self.fidelity, "fidelity", ("l2", "l1"))
        if self.bounds is not None:
            object.__setattr__(self, "bounds", _checked_bounds(self.bounds))


def _checked_bounds(bounds: Any) -> Bounds | None:
    problem = (
        f"bounds must be (lower, upper) with lower < upper and None for no bound, got {bounds}"
    )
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

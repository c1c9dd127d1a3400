"""The data terms μ Σ weight · ψ(Au − f), one to a file."""

from torchtv.fidelities.absolute import Absolute
from torchtv.fidelities.base import Fidelity
from torchtv.fidelities.poisson import Poisson
from torchtv.fidelities.squares import Exact, Squares

__all__ = ["FIDELITIES", "Exact", "Fidelity"]

FIDELITIES: dict[str, type[Fidelity]] = {"l2": Squares, "l1": Absolute, "poisson": Poisson}

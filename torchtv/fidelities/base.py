"""What every data term is."""

from torch import Tensor


class Fidelity:
    """Σ weight · ψ(r) of the residual r = Au − f, for packed measurements."""

    #: How a user asks for it, for error messages.
    request: str
    #: Whether ψ(r) = |r|²/2, so that its gradient is linear.
    quadratic = False
    #: Whether it is, without weights, what an operator's data step minimises.
    has_data_step = False
    #: Whether ψ has a bounded slope, so that the right μ does not depend on the noise.
    robust = False
    #: Whether it is a constraint, on which μ has no effect.
    hard = False

    def __init__(self, f: Tensor, weight: Tensor | None) -> None:
        self.f, self.weight = f, weight

    def check(self) -> None:
        """Refuse data that it does not describe."""

    def penalties(self, residual: Tensor) -> Tensor:
        """ψ of each entry."""
        raise NotImplementedError

    def prox(self, residual: Tensor, step: Tensor) -> Tensor:
        """argmin over r of step · weight · ψ(r) + ½|r − residual|²."""
        raise NotImplementedError

    def variance(self) -> Tensor | None:
        """The mean variance that it implies for each sample; ψ is then about r²/(2 · variance)."""
        return None

    def weighted(self, x: Tensor) -> Tensor:
        return x if self.weight is None else x * self.weight

"""The data term as a function of the image: a fidelity behind an operator."""

import torch
from torch import Tensor

from torchtv.common.shortcuts import lazy
from torchtv.common.tensors import divide, or_one
from torchtv.fidelities import Fidelity
from torchtv.operators.base import DataStep
from torchtv.problem.packed_operator import PackedOperator


class DataTerm:
    """F(u) = Σ weight · ψ(Au − f), without its factor μ."""

    def __init__(self, A: PackedOperator, fidelity: Fidelity) -> None:
        self.A, self.fidelity, self.f = A, fidelity, fidelity.f
        #: Whether it is ½‖Au − f‖² or the constraint Au = f, for which operators have short cuts.
        self.is_plain = fidelity.has_data_step and fidelity.weight is None

    def value(self, u: Tensor) -> Tensor:
        fidelity = self.fidelity
        return fidelity.weighted(fidelity.penalties(self.A(u) - self.f)).sum(-1, keepdim=True)

    def gradient(self, u: Tensor) -> Tensor:
        """Aᵀ(weight · (Au − f)), for a quadratic fidelity."""
        if self.is_plain and self.A.has_fast_gram:
            return self.A.gram(u) - self.back_projection
        # Subtracting first keeps rounding out of A's null space, where it would pile up.
        return self.A.H(self.fidelity.weighted(self.A(u) - self.f))

    def descend(self, u: Tensor, tau: Tensor) -> Tensor:
        """u − τ · gradient."""
        if (step := self.gradient_step) is not None:
            return step(u, tau)
        return u.addcmul(tau, self.gradient(u), value=-1)

    def damping(self, penalty: Tensor, mu: Tensor) -> Tensor:
        """The ε for which the data step minimises μF(z) + (penalty/2)‖z − v‖²."""
        return torch.zeros_like(penalty) if self.fidelity.hard and self.is_plain else penalty / mu

    @lazy
    def exact_step(self) -> DataStep | None:
        """(v, ε) ↦ argmin F(z) + (ε/2)‖z − v‖², if that is cheap."""
        A, fidelity = self.A, self.fidelity
        if self.is_plain:
            return A.data_step(self.f)
        # Released networks depend on the iterates that splitting off a robust term gives.
        if fidelity.robust or (size := A.operator.row_size(A.layout.example)) is None:
            return None
        c = A.per_sample(size)

        def step(v: Tensor, damping: Tensor) -> Tensor:  # the prox of ψ ∘ A, for AAᵀ = cI
            residual = A(v) - self.f
            return v + A.H(fidelity.prox(residual, c / damping) - residual) / c

        return step

    @lazy
    def gradient_step(self) -> DataStep | None:
        return self.A.gradient_step(self.f) if self.is_plain else None

    @lazy
    def back_projection(self) -> Tensor:
        return self.A.H(self.fidelity.weighted(self.f))

    @lazy
    def lipschitz(self) -> Tensor:
        """A bound on the gradient's Lipschitz constant: ‖A‖² times the largest weight."""
        if (weight := self.fidelity.weight) is None:
            return self.A.squared_norm
        return self.A.squared_norm * or_one(weight.amax(-1, keepdim=True))

    @lazy
    def typical_weight(self) -> Tensor | float:
        """Σw²/Σw, to which zeros add nothing."""
        if (weight := self.fidelity.weight) is None:
            return 1.0
        size = divide(weight.square().sum(-1, keepdim=True), weight.sum(-1, keepdim=True))
        return or_one(size)

    @lazy
    def relative_weight(self) -> Tensor | None:
        weight = self.fidelity.weight
        return None if weight is None else weight / self.typical_weight

    @lazy
    def gain(self) -> Tensor:
        """A's gain on white noise, less the share that the relative weights leave out."""
        if self.relative_weight is None:
            return self.A.gain
        return self.A.gain * or_one(self.relative_weight.mean(-1, keepdim=True)).sqrt()

    @lazy
    def stiffness(self) -> Tensor:
        """The mean eigenvalue of F's Hessian."""
        stiffness, variance = self.gain.square() * self.typical_weight, self.fidelity.variance()
        return stiffness if variance is None else stiffness / variance

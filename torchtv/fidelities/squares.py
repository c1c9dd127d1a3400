"""Least squares, and its limit for μ → ∞."""

import torch
from torch import Tensor

from torchtv.fidelities.base import Fidelity


class Squares(Fidelity):
    request = 'fidelity="l2"'
    quadratic = has_data_step = True

    def penalties(self, residual: Tensor) -> Tensor:
        return (residual * residual.conj()).real / 2

    def prox(self, residual: Tensor, step: Tensor) -> Tensor:
        return residual / (1 + self.weighted(step))


class Exact(Fidelity):
    request = "the exact constraint mu=inf"
    has_data_step = hard = True

    def penalties(self, residual: Tensor) -> Tensor:
        return torch.zeros_like(residual.real)

    def prox(self, residual: Tensor, step: Tensor) -> Tensor:
        """Only where a weight is zero may the data go unfitted."""
        return residual * (self.weighted(step) == 0)

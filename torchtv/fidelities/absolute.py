"""The ℓ1 norm of the residual, for impulsive noise."""

from torch import Tensor

from torchtv.common.tensors import divide
from torchtv.fidelities.base import Fidelity


class Absolute(Fidelity):
    request = 'fidelity="l1"'
    robust = True

    def penalties(self, residual: Tensor) -> Tensor:
        return residual.abs()

    def prox(self, residual: Tensor, step: Tensor) -> Tensor:
        size = residual.abs()
        return residual * divide((size - self.weighted(step)).clamp_min(0), size)

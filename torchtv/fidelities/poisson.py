"""The negative log-likelihood of photon counts, Au − f log Au."""

import torch
from torch import Tensor

from torchtv.common.checks import report_if
from torchtv.common.tensors import divide, or_one, root
from torchtv.fidelities.base import Fidelity


class Poisson(Fidelity):
    request = 'fidelity="poisson"'

    def check(self) -> None:
        def refuse() -> None:
            raise ValueError(
                f'fidelity="poisson" needs counts, but f has negative entries down to '
                f"{float(self.f.detach().min()):.4g}; clamp them at 0, give them a data_weight of "
                '0, or use fidelity="l2"'
            )

        if self.f.is_complex():
            raise ValueError('fidelity="poisson" needs real counts, got complex measurements')
        report_if(self.weighted(self.f) < 0, refuse)

    def penalties(self, residual: Tensor) -> Tensor:
        """An iterate may end a rounding below zero, where the logarithm has no value."""
        mean = residual + self.f
        return mean - self.f * mean.clamp_min(torch.finfo(mean.dtype).tiny ** 0.5).log()

    def prox(self, residual: Tensor, step: Tensor) -> Tensor:
        """The positive root of z² − bz − step · f, in the form that does not cancel."""
        step = self.weighted(step)
        b, product = residual + self.f - step, step * self.f
        spread = root(b.square() + 4 * product)
        mean = torch.where(b > 0, (b + spread) / 2, divide(2 * product, spread - b))
        return torch.where(step > 0, mean - self.f, residual)

    def variance(self) -> Tensor:
        counted = self.weighted(torch.ones_like(self.f))
        mean = divide((counted * self.f).sum(-1, keepdim=True), counted.sum(-1, keepdim=True))
        return or_one(mean)

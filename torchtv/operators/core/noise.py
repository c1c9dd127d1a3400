"""Simulated measurement noise."""

import torch
from torch import Tensor

from torchtv.operators.base import Operator


def add_noise(
    f: Tensor, A: Operator, sigma: float, source: torch.Generator | None = None
) -> Tensor:
    """Add Gaussian noise with E|n|² = σ² to the entries that `A` measures."""
    if sigma == 0:
        return f
    noise = torch.randn(f.shape, dtype=f.dtype, generator=source, device="cpu").to(f.device)
    return f + sigma * noise * A.measured(A.adjoint(f))

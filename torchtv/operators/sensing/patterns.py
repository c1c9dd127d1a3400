"""Patterns of ±1 that suit photographs, designed or learned."""

import math

import torch
from torch import Tensor

from torchtv.common.checks import check_count, check_finite
from torchtv.common.fft import inverse_cosine_transform
from torchtv.common.memory import check_matrix_fits
from torchtv.common.tensors import as_float, generator

# The spectrum's form was chosen on BSD400.
_FLOOR, _KNEE, _STEEPNESS = 0.05, 0.8, 3


def designed_patterns(shape: tuple[int, int], count: int, *, seed: int | None = 0) -> Tensor:
    """Smooth random patterns of ±1, `(count, H · W)`, for `Block` or `Dense`.

    They are the signs of orthonormal rows of noise whose spectrum falls as a photograph's does, and
    ends near the frequency that so many readings can resolve. For 0/1, take `(patterns + 1) / 2`.

    >>> patterns = operators.designed_patterns((33, 33), 272)
    >>> operators.Block(patterns, (66, 66))(torch.rand(66, 66)).shape
    torch.Size([1088])
    """
    if len(shape) != 2:
        raise ValueError(f"shape must be (H, W), got {shape}")
    for value, name in ((count, "count"), *((side, "each side of shape") for side in shape)):
        check_count(value, name)
    check_matrix_fits(count, pixels := math.prod(shape), 32)  # four arrays of doubles
    down, across = (torch.arange(n, dtype=torch.float64, device="cpu") / n for n in shape)
    r, knee = down[:, None].hypot(across), _KNEE * math.sqrt(4 * count / pixels / math.pi)
    noise = torch.randn(count, *shape, generator=generator(seed), dtype=r.dtype, device="cpu")
    spectra = noise / ((r + _FLOOR) * (1 + (r / knee) ** 2) ** _STEEPNESS)
    rows = inverse_cosine_transform(spectra, 2).flatten(1)
    rows = torch.cat([torch.linalg.qr(basis.T).Q.T for basis in rows.split(pixels)])
    return (2.0 * (rows >= 0) - 1).to(torch.get_default_device())


def learned_patterns(scores: Tensor) -> Tensor:
    """The signs of `scores`, with the gradient that they would have if they were tanh(scores).

    Start from `nn.Parameter(0.1 * designed_patterns(...))`: small scores change their sign sooner.
    Build the operator from the result in every step. For 0/1, take `(patterns + 1) / 2`.

    >>> operators.learned_patterns(torch.tensor([[0.3, -2.0, 0.0]]))
    tensor([[ 1., -1.,  1.]])
    """
    scores = as_float(scores, "scores")
    if scores.is_complex():
        raise ValueError(f"scores must be real, got {scores.dtype}")
    check_finite(scores, "scores")
    soft = scores.tanh()
    return (2 * (scores >= 0).to(scores.dtype) - 1) + (soft - soft.detach())

"""Scoring methods on images whose truth is known."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.tensors import generator
from torchtv.instruments.methods import Method
from torchtv.metrics import psnr, ssim
from torchtv.operators.base import Operator
from torchtv.operators.core.noise import add_noise


class Score(NamedTuple):
    """Means over the batch, and the wall time for all of it."""

    psnr: float
    ssim: float
    seconds: float
    image: Tensor


def scores(
    methods: Mapping[str, Method],
    x: Tensor,
    A: Operator,
    noise: float,
    view: Callable[[Tensor], Tensor] = lambda u: u,
) -> Iterator[tuple[str, Score]]:
    """All methods get the same measurements of x and are told the noise. `view` is what counts."""
    f, truth = add_noise(A(x), A, noise, generator(0)), view(x)
    for name, method in methods.items():
        started = time.perf_counter()
        u = method.with_options(noise=noise).solve(f, A).image
        if u.is_cuda:
            torch.cuda.synchronize(u.device)
        seconds, u = time.perf_counter() - started, view(u)
        yield (
            name,
            Score(float(psnr(u, truth).mean()), float(ssim(u.real, truth).mean()), seconds, u),
        )

"""What a command reconstructs with, `solve` or a trained network, and how it scores."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtv.automatic.reconstruction import solve
from torchtv.common.tensors import generator
from torchtv.learn.tvnet import TVNet
from torchtv.metrics import psnr, ssim
from torchtv.operators.base import Operator
from torchtv.operators.core.masks import add_noise

_KINDS = "the noise grows with the brightness", "neighbours share the noise"


class Outcome(NamedTuple):
    image: Tensor
    #: Means over the batch, where the method has them.
    noise: float | None = None
    mu: float | None = None
    kinds: tuple[str, ...] = ()

    def findings(self) -> list[str]:
        found = {"noise": self.noise, "mu": self.mu}
        return [f"{name} {value:.3g}" for name, value in found.items() if value is not None] + [
            *self.kinds
        ]


@dataclass(frozen=True)
class Method:
    options: dict[str, Any] = field(default_factory=dict)
    network: nn.Module | None = None

    def with_options(self, **options: Any) -> "Method":
        return replace(self, options=self.options | options)

    @property
    def takes_noise(self) -> bool:
        net = self.network
        return net is None or isinstance(net, TVNet) or bool(getattr(net, "automatic", False))

    @torch.inference_mode()
    def solve(self, f: Tensor, A: Operator) -> Outcome:
        if self.network is None:
            found = solve(f, A, **self.options)
            noise = None if found.noise is None else float(found.noise.mean())
            seen = zip(_KINDS, found.noise_model or ())
            kinds = tuple(kind for kind, evidence in seen if evidence.any())
            return Outcome(found.image, noise, float(found.mu.mean()), kinds)
        told = self.options if self.takes_noise else {}
        return Outcome(self.network.to(f.device)(f, A, **told))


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

"""What a command reconstructs with, `solve` or a trained network."""

import contextlib
import inspect
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtv.automatic.reconstruction import solve
from torchtv.common.internals import unwrapped
from torchtv.learn.tvnet import TVNet
from torchtv.operators.base import Operator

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

    def __call__(self, f: Tensor, A: Operator, noise: Any = None) -> Tensor:
        return (self if noise is None else self.with_options(noise=noise)).solve(f, A).image

    @torch.inference_mode()
    def solve(self, f: Tensor, A: Operator) -> Outcome:
        if self.network is None:
            for option in self.options.values():
                if isinstance(option, nn.Module):  # a prior with weights
                    with torch.inference_mode(False):
                        option.to(f.device)
            found = solve(f, A, **self.options)
            noise = None if found.noise is None else float(found.noise.mean())
            seen = zip(_KINDS, found.noise_model or ())
            kinds = tuple(kind for kind, evidence in seen if evidence.any())
            return Outcome(found.image, noise, float(found.mu.mean()), kinds)
        told = self.options if self.takes_noise else {}
        return Outcome(self.network.to(f.device)(f, A, **told))


def told_noise(method: Any, noise: Any) -> dict[str, Any]:
    """The argument that tells a method the noise, if it has one and can use it."""
    method = unwrapped(method)
    is_deaf = not getattr(method, "automatic", True) or {"mu", "noise"} & {
        *getattr(method, "keywords", ())
    }
    if noise is None or is_deaf:
        return {}
    arguments = inspect.signature(getattr(method, "forward", method)).parameters
    return {"noise": noise} if "noise" in arguments else {}


@contextlib.contextmanager
def evaluating(method: Any) -> Iterator[None]:
    parts = list(method.modules()) if isinstance(method, nn.Module) else []
    modes = [part.training for part in parts]
    for part in parts:
        part.training = False
    try:
        yield
    finally:
        for part, mode in zip(parts, modes):
            part.training = mode

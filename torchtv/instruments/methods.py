"""What a command reconstructs with, `solve` or a trained network."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtv.common.memory import check_solve_fits
from torchtv.driver.solution import Solution
from torchtv.operators.base import Operator
from torchtv.solvers.reconstruction import solve

_KINDS = "the noise grows with the brightness", "neighbours share the noise"


class Outcome(NamedTuple):
    image: Tensor
    #: Means over the batch, where the method has them.
    noise: float | None = None
    mu: float | None = None
    kinds: tuple[str, ...] = ()
    explained: float | None = None

    @classmethod
    def of(cls, found: Solution) -> "Outcome":
        noise, mu, share = (
            None if x is None else float(x.mean()) for x in (found.noise, found.mu, found.explained)
        )
        seen = zip(_KINDS, found.noise_model or ())
        kinds = [kind for kind, evidence in seen if evidence.any()]
        kinds += [] if found.offset is None else [f"offset {found.offset.mean().item():.4g}"]
        return cls(found.image, noise, mu, tuple(kinds), share)

    def findings(self) -> list[str]:
        found = {"noise": self.noise, "mu": self.mu}
        words = [f"{name} {value:.3g}" for name, value in found.items() if value is not None]
        words += [] if self.explained is None else [f"{self.explained:.1%} explained"]
        return [*words, *self.kinds]


@dataclass(frozen=True)
class Method:
    options: dict[str, Any] = field(default_factory=dict)
    network: nn.Module | None = None

    def with_options(self, **options: Any) -> "Method":
        return replace(self, options=self.options | options)

    @property
    def takes_noise(self) -> bool:
        return self.network is None or bool(getattr(self.network, "takes_noise", False))

    @property
    def _estimates_noise(self) -> bool:
        mu, noise = self.options.get("mu"), self.options.get("noise")
        return isinstance(mu, str) or (mu is None and noise is None)

    def __call__(self, f: Tensor, A: Operator, noise: Any = None) -> Tensor:
        return (self if noise is None else self.with_options(noise=noise)).solve(f, A).image

    @torch.inference_mode()
    def solve(self, f: Tensor, A: Operator) -> Outcome:
        if f.is_cpu:
            shape = *f.shape[: -len(A.measurement_shape or f.shape)], *A.shape
            check_solve_fits(shape, self._estimates_noise)
        if self.network is None:
            for option in self.options.values():
                if isinstance(option, nn.Module):  # a prior with weights
                    with torch.inference_mode(False):
                        option.to(f.device)
            return Outcome.of(solve(f, A, **self.options))
        told = self.options if self.takes_noise else self.options | {"noise": None}
        return Outcome(self.network.to(f.device)(f, A, **told))

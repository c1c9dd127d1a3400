"""A regulariser on one grid: what the solvers' steps call."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.common.shortcuts import lazy
from torchtv.common.tensors import or_one, pad_dims, white_noise
from torchtv.kernels import norms, prox, splitting
from torchtv.kernels.grid import Grid

#: The threshold, in contrasts, at which `averages` looks for a subgradient near λ. It must be far
#: above Lu to leave λ alone, and low enough that Lu survives its rounding in float32.
_FAR = 8.0


class Denoising(NamedTuple):
    """minimise prior(u) + (μ/2)‖u − f‖² within bounds."""

    f: Tensor
    mu: Tensor
    bounds: prox.Bounds
    contrast: Tensor


class Prior:
    """Σᵢ weightᵢ φ((Lu)ᵢ), for a bank L of periodic convolutions.

    Images are real, (N, planes, *shape), and fields have the bank first, (K, N, planes, *shape).
    Numbers such as thresholds are one per sample, (N, 1, 1, ...). A subclass writes `L`, `shrink`
    and `penalties`; the rest follows from them, unless it has something faster.
    """

    #: Whether kernels run its steps, so that many steps of its prox are cheap.
    fused = False
    #: Whether `denoising_steps` is the quickest way to its prox.
    denoises = False

    def __init__(self, like: Tensor, weight: Tensor | None, grid: Grid | None = None) -> None:
        self.like, self.shape, self.weight = like, tuple(like.shape[2:]), weight
        #: The differences by which an image's slopes are measured.
        self.grid = grid or Grid((1.0,) * len(self.shape), True, neumann=True, coupled=True)

    def L(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        """The prox of threshold · weight · φ."""
        raise NotImplementedError

    def penalties(self, field: Tensor) -> Tensor:
        """weight · φ, with the rank of a field."""
        raise NotImplementedError

    def Lt(self, field: Tensor) -> Tensor:
        spectrum = (forward_fft(field, self.shape) * self.response.conj()).sum(0)
        return inverse_fft(spectrum, self.shape, real=True)

    def value(self, u: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """One number per sample. A prior with further unknowns takes them from `unknowns`."""
        return per_sample_sum(self.penalties(self.L(u)))

    def project(self, field: Tensor, sigma: Any) -> Tensor:
        """The prox of σφ*, by Moreau's identity. For a norm, it projects onto the dual ball."""
        return field - sigma * self.shrink(field / sigma, 1 / sigma)

    def solve(self, right: Tensor, shift: Any) -> Tensor:
        """(LᵀL + shift · I)⁻¹ right."""
        return splitting.solve_diagonal(self.eigenvalues, right, shift)

    def w_step(
        self,
        u: Tensor,
        target: Tensor | None,
        old_beta: Tensor | None,
        beta: Tensor,
        relaxation: float = 1.0,
    ) -> Tensor:
        """The next w − λ/β, for λ = old_beta · (Lu − target) and w = shrink(Lu + λ/β, 1/β)."""
        return splitting.next_target(self.shrink, self.L(u), target, old_beta, beta, relaxation)

    def u_step(self, target: Tensor, v: Tensor, shift: Tensor) -> Tensor:
        """argmin ‖Lu − target‖² + shift · ‖u − v‖²."""
        return self.solve(self.Lt(target).addcmul(shift, v), shift)

    def prox(
        self, v: Tensor, lam: Tensor, tau: Tensor, steps: int, bounds: prox.Bounds
    ) -> tuple[Tensor, Tensor]:
        """Approach argmin τR(u) + ½‖u − v‖² within bounds; return u and its multiplier λ."""
        sigma = prox.STEP / (self.squared_norm * tau)
        return prox.dual_steps(
            self.L, self.Lt, lambda y: self.project(y, sigma), v, lam, tau, sigma, steps, bounds
        )

    def denoising_steps(
        self, task: Denoising, x: Tensor, lam: Tensor, done: Tensor, steps: int
    ) -> tuple[Tensor, Tensor]:
        """The unknowns and λ after more steps, whose sizes depend on how many are `done`."""
        raise NotImplementedError

    def averages(
        self, x: Tensor, lam: Tensor, step: Tensor, unit: Tensor, coverage: Tensor | None
    ) -> norms.Averages:
        """The gap is Bregman's, φ(Lx) − φ(w) − ⟨λ, Lx − w⟩, for a w with λ ∈ ∂φ(w)."""
        field, threshold = self.L(x), _FAR * unit * self.gain**2 / self.strength(unit)
        shifted = field.addcmul(threshold, lam)
        w = self.shrink(shifted, threshold)
        parts = self.penalties(field) - self.penalties(w), (shifted - w) * (field - w) / threshold
        rise, slope = (per_sample_sum(y if coverage is None else y * coverage) for y in parts)
        means = norms.averages(self.grid, self.image(x), None, step, unit, None, coverage)
        return means._replace(gaps=(rise - slope) / (unit * step.shape[1:].numel()))

    def unknowns(self, u: Tensor) -> Tensor:
        """What L acts on: the image, and any further unknowns of the prior."""
        return u

    def image(self, unknowns: Tensor) -> Tensor:
        return unknowns

    def zero_field(self, u: Tensor) -> Tensor:
        return u.new_zeros(*u.shape[:2], len(self.response), *self.shape).movedim(2, 0)

    def with_shrinkage(self, shrink: Callable[[Tensor, Tensor], Tensor]) -> Self:
        other = copy.copy(self)
        other.shrink, other.fused = shrink, False  # type: ignore[method-assign, assignment]
        return other

    def prepare(self) -> None:
        """Build what the steps reuse."""
        _ = self.response, self.eigenvalues, self.squared_norm

    def impulse(self) -> Tensor:
        first = torch.arange(math.prod(self.shape), device=self.like.device) == 0
        return first.to(self.like.dtype).view(1, 1, *self.shape)

    @lazy
    def response(self) -> Tensor:
        """The half spectrum of each of L's filters."""
        return forward_fft(self.L(self.impulse()), self.shape)

    @lazy
    def eigenvalues(self) -> Tensor:
        """Those of LᵀL, on the grid of `rfftn`."""
        return torch.view_as_real(self.response).square().sum((0, 1, 2, -1))

    @lazy
    def squared_norm(self) -> Tensor | float:
        return self.eigenvalues.amax().clamp_min(torch.finfo(self.like.dtype).tiny ** 0.5)

    @lazy
    def gain(self) -> Tensor | float:
        """The size of L's response to white noise, over that of plain differences."""
        return or_one(self.L(self.impulse()).square().sum() / (2 * len(self.shape))).sqrt()

    def strength(self, contrast: Tensor) -> Tensor | float:
        """The typical size of Lᵀλ, where TV's is 1: the ratio of the two on white noise."""
        noise = contrast * white_noise(self.like.shape[1:], self.like)
        ratio = self.value(noise) / per_sample_sum(self.grid.lengths(self.grid.D(noise)))
        return or_one(ratio)

    def weakest_strength(self, contrast: Tensor) -> Tensor | float:
        """The same along the axis that counts least."""
        return self.strength(contrast)

    @lazy
    def mean_weight(self) -> Tensor | float:
        if self.weight is None:
            return 1.0
        return or_one(pad_dims(self.weight.flatten(1).mean(1), self.like.ndim - 1))


def per_sample_sum(field: Tensor) -> Tensor:
    return field.sum(tuple(range(2, field.ndim)), keepdim=True).sum(0)


def per_pixel(weight: Tensor | None, like: Tensor) -> Tensor | None:
    """As the kernels read it: (N, 1, *shape)."""
    return None if weight is None else weight.expand(like.shape[0], 1, *like.shape[2:]).contiguous()

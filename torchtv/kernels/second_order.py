"""The splitting of TGV, whose unknowns x stack the image u and a field v as a field does.

L(u, v) stacks Du − v and STRETCH · Ev. E is the symmetrised gradient by backward differences, with
each pair of axes once and weighted so that the 2-norm is Frobenius's.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.common.tensors import is_tracked, or_one
from torchtv.kernels.dispatch import Draw, Family
from torchtv.kernels.grid import Grid, without_wrap
from torchtv.kernels.prox import Bounds
from torchtv.kernels.splitting import next_target

#: Ev is smaller than Du − v, so it needs a stiffer penalty. From 2 to 4, ADMM was equally fast on
#: a photograph and a smooth cell. It changes no minimiser.
STRETCH = 3.0
RELAXATION = 1.9  # of `denoising_steps`; any value below 2 converges
_FIELD_STEPS, _FIELD_RELAXATION = 300, 1.8  # of ADMM, which bring the value within about 0.1%


class SecondOrder(NamedTuple):
    grid: Grid
    alpha: Any

    @property
    def suits_kernels(self) -> bool:
        trained = isinstance(self.alpha, Tensor) and is_tracked(self.alpha)
        return self.grid.factors == (1.0, 1.0) and not trained

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations_with_replacement(range(-len(self.grid.factors), 0), 2))

    def L(self, x: Tensor) -> Tensor:
        v = x[1:]
        factors = enumerate(self.grid.factors, start=-len(v))
        slopes = [factor * (v - v.roll(1, axis)) for axis, factor in factors]
        second = [
            slopes[a][a] if a == b else (slopes[a][b] + slopes[b][a]) / math.sqrt(2)
            for a, b in self.pairs
        ]
        return torch.cat([self.grid.D(x[0]) - v, STRETCH * torch.stack(second)])

    def Lt(self, field: Tensor) -> Tensor:
        first, second = field.split([len(self.grid.factors), len(self.pairs)])
        v = list(-first)
        for (a, b), entry in zip(self.pairs, second):
            entry = entry * (STRETCH if a == b else STRETCH / math.sqrt(2))
            for own, axis in {a: b, b: a}.items():
                v[own] = v[own] + self.grid.factors[axis] * (entry - entry.roll(-1, axis))
        return torch.stack([self.grid.Dt(first), *v])

    def norms(self, field: Tensor) -> list[tuple[Tensor, Any]]:
        """The entries that enter each of the two norms, and its factor."""
        first, second = field.split([len(self.grid.factors), len(self.pairs)])
        if self.grid.neumann:
            first, second = without_wrap(first), second.clone()
            for index, pair in enumerate(self.pairs):
                for axis in pair:
                    second[index].select(axis, 0).zero_()
        return [(first, 1.0), (second, self.alpha / STRETCH)]

    def project(self, field: Tensor, weight: Tensor | None) -> Tensor:
        share = self.grid.share_in_ball
        return torch.cat([y * share(y / c, weight) for y, c in self.norms(field)])

    def shrink(self, field: Tensor, threshold: Tensor, weight: Tensor | None) -> Tensor:
        return field - threshold * self.project(field / threshold, weight)

    def penalties(self, field: Tensor, weight: Tensor | None) -> Tensor:
        whole = self.grid._replace(neumann=False)
        lengths = torch.cat([c * whole.lengths(y) for y, c in self.norms(field)])
        return lengths if weight is None else lengths * weight

    def solve(self, right: Tensor, shift: Tensor) -> Tensor:
        """(LᵀL + shift on u)⁻¹ right. At each frequency, v is eliminated first."""
        shape, d = tuple(right.shape[3:]), self.symbols(right[0])
        h, size, right = STRETCH**2 / 2, self.grid.eigenvalues(right[0]), forward_fft(right, shape)
        # |d|² − dᴴ eliminated(d), without its cancellation at low frequencies.
        schur = size.square() + (d * d).sum(0).abs().square() / (1 + 2 * h * size)
        schur = h * schur / (1 + h * size)
        u = (right[0] + (d.conj() * self.eliminated(d, right[1:])).sum(0)) / (schur + shift)
        return inverse_fft(torch.cat([u[None], self.eliminated(d, right[1:] + d * u)]), shape, True)

    def best_field(self, Du: Tensor, weight: Tensor | None, smoothing: float = 0.0) -> Tensor:
        """The v that minimises the penalties, by ADMM. `smoothing` makes the first norm Huber's."""
        shape, d, count = tuple(Du.shape[3:]), self.symbols(Du[0]), len(Du)
        dims, v = tuple(range(-len(shape) - 1, 0)), torch.zeros_like(Du)
        slope = self.grid.lengths(Du.detach())[0].mean(dims, keepdim=True)
        step = or_one(slope) / (1 if weight is None else or_one(weight.mean(dims, keepdim=True)))
        target = self._residuals(Du, v)
        for _ in range(_FIELD_STEPS):
            responses = self._residuals(Du, v)
            first, second = (2 * responses - target).split([count, len(self.pairs)])
            lam = self.project(torch.cat([first / (step + smoothing), second / step]), weight)
            target = target + _FIELD_RELAXATION * (responses - step * lam - target)
            right = forward_fft(self.Lt(target)[1:] + Du, shape)
            v = inverse_fft(self.eliminated(d, right), shape, real=True)
        return v

    def least_penalties(self, Du: Tensor, weight: Tensor | None) -> Tensor:
        """Those of the best v, which gradients may treat as fixed."""
        with torch.no_grad():
            v = self.best_field(Du, weight)
        return self.penalties(self._residuals(Du, v), weight)

    def _residuals(self, Du: Tensor, v: Tensor) -> Tensor:
        second = self.L(torch.cat([torch.zeros_like(v[:1]), v]))[len(v) :]
        return torch.cat([Du - v, second])

    def eliminated(self, d: Tensor, right: Tensor) -> Tensor:
        """(I + STRETCH² EᵀE)⁻¹ right, on spectra, where `d` holds the symbols of D.

        The matrix is (1 + h|d|²) I + h d̄dᵀ, which Sherman and Morrison's formula inverts.
        """
        h, size = STRETCH**2 / 2, (d * d.conj()).real.sum(0)
        along = (d * right).sum(0) * (h / (1 + 2 * h * size))
        return (right - d.conj() * along) / (1 + h * size)

    def symbols(self, like: Tensor) -> Tensor:
        shape = tuple(like.shape[2:])
        impulse = (torch.arange(math.prod(shape), device=like.device) == 0).to(like.dtype)
        return forward_fft(self.grid.D(impulse.view(1, 1, *shape)), shape)


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    model, image = SecondOrder(Grid((1.0, 1.0), True, True, True), 2.0), (2, 1, side - 1, side)
    x, target, weight = draw(3, *image), draw(5, *image), draw(*image)
    old_beta, beta = draw(2, 1, 1, 1), 1 + draw(2, 1, 1, 1)

    def call() -> Sequence[Tensor]:
        new = w_step(model, x, target, old_beta, beta, weight, 1.5)
        sizes = torch.stack([beta, old_beta, beta, old_beta]) / 20
        denoised = denoising_steps(model, x[0], x, target, beta, sizes, 2, (0.2, None))
        gaps = mean_gap(model, x, target, beta, weight)
        return new, u_step(model, new, x[0], beta), responses(model, x), *denoised, gaps

    return call


family = Family(__name__, _example, back_ends=["cpu"])


@family.primitive
def responses(model: SecondOrder, x: Tensor) -> Tensor:
    return model.L(x)


@family.primitive
def w_step(
    model: SecondOrder,
    x: Tensor,
    target: Tensor | None,
    old_beta: Tensor | None,
    beta: Tensor,
    weight: Tensor | None,
    relaxation: float,
) -> Tensor:
    return next_target(
        lambda y, t: model.shrink(y, t, weight), model.L(x), target, old_beta, beta, relaxation
    )


@family.primitive
def u_step(model: SecondOrder, target: Tensor, z: Tensor, shift: Tensor) -> Tensor:
    """argmin ‖L(u, v) − target‖² + shift · ‖u − z‖²."""
    right = model.Lt(target)
    return model.solve(torch.cat([right[:1].addcmul(shift, z), right[1:]]), shift)


@family.primitive
def denoising_steps(
    model: SecondOrder,
    f: Tensor,
    x: Tensor,
    lam: Tensor,
    mu: Tensor,
    sizes: Tensor,
    steps: int,
    box: Bounds,
) -> tuple[Tensor, Tensor]:
    """Chambolle and Pock's, over-relaxed. `sizes` stacks τ for u and v, and σ for the two norms."""
    counts = 1, len(x) - 1, len(x) - 1, len(model.pairs)
    tau, sigma = torch.cat([s.expand(n, *s.shape) for s, n in zip(sizes, counts)]).split(
        [len(x), len(lam)]
    )
    for _ in range(steps):
        ahead = x - tau * model.Lt(lam)
        u = ahead[0].lerp(f, 1 - 1 / (1 + tau[0] * mu))
        ahead = torch.cat([(u if box is None else u.clamp(*box))[None], ahead[1:]])
        moved = model.project(lam + sigma * model.L(2 * ahead - x), None)
        x, lam = x.lerp(ahead, RELAXATION), lam.lerp(moved, RELAXATION)
    return x, lam


@family.primitive
def mean_gap(
    model: SecondOrder, x: Tensor, lam: Tensor, unit: Tensor, weight: Tensor | None
) -> Tensor:
    """φ(Lx) − ⟨project(λ), Lx⟩ per entry of the image, in multiples of `unit`."""
    field, dims = model.L(x) / unit, (0, *range(2, x.ndim))
    parts = model.penalties(field, weight), model.project(lam, weight) * field
    value, pairing = (y.sum(dims, keepdim=True)[0] for y in parts)
    return (value - pairing) / x.shape[2:].numel()

"""Total generalised variation of second order (Bredies, Kunisch and Pock, 2010)."""

import itertools
import math
from typing import Any, Literal

import torch
from torch import Tensor

from torchtv._checks import check_choice, check_positive
from torchtv._fft import forward_fft, inverse_fft
from torchtv._lazy import lazy
from torchtv._tensors import pad_dims
from torchtv.kernels.grid import Grid, without_wrap
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.prior import Prior, per_sample_sum

STRETCH = 4.0
_VALUE_STEPS = 300


class TGV(Regularizer):
    """min over v of Σᵢ‖(Du − v)ᵢ‖ + α Σᵢ‖(Ev)ᵢ‖: TV that lets ramps through without staircases.

    E is the symmetrised gradient of the field v, by backward differences, in Frobenius's norm. It
    works in `reconstruct`, the functions built on it, `ADMM`, and networks around `ADMM`.

    Args:
        alpha: the weight of the second order.
        boundary: "periodic" joins opposite edges; "neumann" does not, and suits photographs.
        channels: as for `TV`.

    >>> ramp = torch.linspace(0, 1, 32).expand(32, 32)
    >>> u = torchtv.denoise(ramp, mu=5, regularizer=torchtv.TGV(boundary="neumann"))
    >>> bool(torchtv.psnr(u, ramp) > 50)
    True
    """

    has_unknowns = True

    def __init__(
        self,
        *,
        alpha: float = 2.0,
        boundary: Literal["periodic", "neumann"] = "periodic",
        channels: Literal["apart", "coupled"] | None = None,
    ) -> None:
        super().__init__()
        check_choice(boundary, "boundary", ("periodic", "neumann"))
        check_choice(channels, "channels", ("apart", "coupled", None))
        check_positive(alpha, "alpha")
        if isinstance(alpha, Tensor) and alpha.requires_grad:
            raise TypeError("alpha is fixed and gets no gradient; pass a number")
        self.alpha, self.boundary, self.channels = float(alpha), boundary, channels

    def on_grid(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        coupled = complex or self.channels != "apart"
        grid = Grid((1.0,) * (like.ndim - 2), True, self.boundary == "neumann", coupled)
        return TGVPrior(like, weight, grid, self.alpha)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, boundary={self.boundary!r}, channels={self.channels!r}"


class TGVPrior(Prior):
    """The unknowns stack u and v as a field does, and L(u, v) stacks Du − v and STRETCH · Ev."""

    def __init__(self, like: Tensor, weight: Tensor | None, grid: Grid, alpha: float) -> None:
        super().__init__(like, weight, grid)
        self.ndim, self.gain = len(self.shape), 1.0
        self.radii = 1.0, alpha / STRETCH
        self.pairs = list(itertools.combinations_with_replacement(range(self.ndim), 2))

    def unknowns(self, u: Tensor) -> Tensor:
        return torch.stack([u, *[torch.zeros_like(u)] * self.ndim])

    def image(self, unknowns: Tensor) -> Tensor:
        return unknowns[0]

    def zero_field(self, u: Tensor) -> Tensor:
        return u.new_zeros(self.ndim + len(self.pairs), *u.shape)

    def L(self, x: Tensor) -> Tensor:
        v = x[1:]
        slopes = [v - v.roll(1, axis) for axis in range(-self.ndim, 0)]
        second = [
            STRETCH * slopes[a][a]
            if a == b
            else STRETCH / math.sqrt(2) * (slopes[a][b] + slopes[b][a])
            for a, b in self.pairs
        ]
        return torch.cat([self.grid.D(x[0]) - v, torch.stack(second)])

    def Lt(self, field: Tensor) -> Tensor:
        first, v = field[: self.ndim], list(-field[: self.ndim])
        for (a, b), entry in zip(self.pairs, field[self.ndim :]):
            entry = entry * (STRETCH if a == b else STRETCH / math.sqrt(2))
            for own, axis in {a: b, b: a}.items():
                v[own] = v[own] + entry - entry.roll(-1, axis - self.ndim)
        return torch.stack([self.grid.Dt(first), *v])

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        pairs = zip(self._counted(field), self.radii)
        balls = [y * self.grid.share_in_ball(y / (r * threshold), self.weight) for y, r in pairs]
        return field - torch.cat(balls)

    def penalties(self, field: Tensor) -> Tensor:
        whole = self.grid._replace(neumann=False)
        lengths = torch.cat(
            [r * whole.lengths(y) for y, r in zip(self._counted(field), self.radii)]
        )
        return lengths if self.weight is None else lengths * self.weight

    def u_step(self, target: Tensor, v: Tensor, shift: Tensor) -> Tensor:
        """Each frequency has a small system, in which v is eliminated first."""
        right = self.Lt(target)
        right = forward_fft(torch.cat([right[:1].addcmul(shift, v), right[1:]]), self.shape)
        inverse, follower, eigenvalues = self._factors
        u = (right[0] + (follower.conj() * right[1:]).sum(0)) / (eigenvalues + shift)
        slopes = (inverse * right[1:]).sum(1) + follower * u
        return inverse_fft(torch.cat([u[None], slopes]), self.shape, real=True)

    def value(self, u: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """Without `unknowns`, v is found by ADMM. Gradients treat it as fixed."""
        if unknowns is None:
            with torch.no_grad():
                unknowns = self._best_unknowns(u)
        return per_sample_sum(self.penalties(self.L(torch.cat([u[None], unknowns[1:]]))))

    def prepare(self) -> None:
        _ = self._factors

    def pull(self, contrast: Tensor) -> Tensor | float:
        return self.mean_weight  # on noise, v is nearly zero

    def _counted(self, field: Tensor) -> tuple[Tensor, Tensor]:
        first, second = field[: self.ndim], field[self.ndim :]
        if not self.grid.neumann:
            return first, second
        second = second.clone()
        for index, pair in enumerate(self.pairs):
            for axis in pair:
                second[index].select(axis - self.ndim, 0).zero_()
        return without_wrap(first), second

    @lazy
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """M⁻¹, M⁻¹d and |d|² − dᴴM⁻¹d, for the symbols d of D and M of I + STRETCH² EᵀE."""
        d = forward_fft(self.grid.D(self.impulse()), self.shape)
        size, half = self.grid.eigenvalues(self.like), STRETCH**2 / 2
        # M = (1 + half · |d|²) I + half · d̄dᵀ, which Sherman and Morrison's formula inverts.
        identity = pad_dims(torch.eye(self.ndim, dtype=size.dtype, device=size.device), d.ndim - 1)
        outer = d.conj()[:, None] * d * (half / (1 + 2 * half * size))
        inverse = (identity - outer) / (1 + half * size)
        # The same as |d|² − dᴴM⁻¹d, without its cancellation at low frequencies.
        twist = (d * d).sum(0).abs().square() / (1 + 2 * half * size)
        return inverse, (inverse * d).sum(1), half * (size.square() + twist) / (1 + half * size)

    def _best_unknowns(self, u: Tensor) -> Tensor:
        x, Du = self.unknowns(u), forward_fft(self.grid.D(u), self.shape)
        slope = per_sample_sum(self.grid.lengths(self.grid.D(u))) / u[0].numel()
        beta, target = self.mean_weight / torch.where(slope > 0, slope, 1), self.L(x)
        for _ in range(_VALUE_STEPS):
            target = self.w_step(x, target, beta, beta, 1.8)
            right = forward_fft(self.Lt(target)[1:], self.shape) + Du
            x[1:] = inverse_fft((self._factors[0] * right).sum(1), self.shape, real=True)
        return x

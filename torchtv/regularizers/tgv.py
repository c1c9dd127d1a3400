"""Total generalised variation of second order (Bredies, Kunisch and Pock, 2010)."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchtv.common.checks import check_choice, check_fixed, check_positive
from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.common.numbers import smaller, suits_host, to_numbers, to_tensor
from torchtv.common.tensors import or_one
from torchtv.kernels import norms, second_order
from torchtv.kernels.grid import Grid
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.prior import Denoising, Prior, per_pixel, per_sample_sum

_VALUE_STEPS = 300  # of ADMM, which bring the value within about 0.1%
# The sizes of `denoising_steps` bear on speed only. They were fitted on three photographs, a
# phantom and a smooth blob, for μσ from 0.07 to 2.
_TAU_U, _TAU_V, _PER_CONTRAST = 0.085, 0.015, 0.3
_HALVING = 32  # steps
_LAST_CHANGE = 2048  # sizes that stay fixed in the end keep the proof of convergence
_FIRST_ORDER_SHARE = 0.12  # of what the proof allows v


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
        check_fixed(alpha, "alpha")
        self.alpha, self.boundary, self.channels = float(alpha), boundary, channels

    def on_grid(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        coupled = complex or self.channels != "apart"
        grid = Grid((1.0,) * (like.ndim - 2), True, self.boundary == "neumann", coupled)
        return TGVPrior(like, weight, grid, self.alpha)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, boundary={self.boundary!r}, channels={self.channels!r}"


class TGVPrior(Prior):
    """Its unknowns stack u and v as a field does."""

    def __init__(self, like: Tensor, weight: Tensor | None, grid: Grid, alpha: float) -> None:
        super().__init__(like, per_pixel(weight, like), grid)
        self.model, self.gain = second_order.SecondOrder(grid, alpha), 1.0
        # ADMM is quicker than these steps without their kernel, and where a small weight frees v.
        self.denoises = len(self.shape) == 2 and like.is_cpu and weight is None

    def unknowns(self, u: Tensor) -> Tensor:
        return torch.stack([u, *[torch.zeros_like(u)] * len(self.shape)])

    def image(self, unknowns: Tensor) -> Tensor:
        return unknowns[0]

    def zero_field(self, u: Tensor) -> Tensor:
        return u.new_zeros(len(self.shape) + len(self.model.pairs), *u.shape)

    def L(self, u: Tensor) -> Tensor:
        return second_order.responses(self.model, u)

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        return self.model.shrink(field, threshold, self.weight)

    def penalties(self, field: Tensor) -> Tensor:
        return self.model.penalties(field, self.weight)

    def averages(
        self, x: Tensor, lam: Tensor, step: Tensor, unit: Tensor, coverage: Tensor | None
    ) -> norms.Averages:
        if coverage is not None:
            return super().averages(x, lam, step, unit, coverage)
        gaps = second_order.mean_gap(self.model, x, lam, unit, self.weight)
        return norms.averages(self.grid, x[0], None, step, unit, None, None)._replace(gaps=gaps)

    def w_step(
        self,
        u: Tensor,
        target: Tensor | None,
        old_beta: Tensor | None,
        beta: Tensor,
        relaxation: float = 1.0,
    ) -> Tensor:
        if "shrink" in vars(self):
            return super().w_step(u, target, old_beta, beta, relaxation)
        return second_order.w_step(self.model, u, target, old_beta, beta, self.weight, relaxation)

    def u_step(self, target: Tensor, v: Tensor, shift: Tensor) -> Tensor:
        return second_order.u_step(self.model, target, v, shift)

    def denoising_steps(
        self, task: Denoising, x: Tensor, lam: Tensor, done: Tensor, steps: int
    ) -> tuple[Tensor, Tensor]:
        """Each σ is the largest that Cauchy and Schwarz allow, with ‖E‖ ≤ ‖D‖."""
        host, norm, share = suits_host(done), self.grid.squared_norm, _FIRST_ORDER_SHARE
        mu, contrast, count = to_numbers(host, task.mu, task.contrast, done)
        decay = _HALVING / (_HALVING + smaller(count, _LAST_CHANGE))
        for_u, for_v = _TAU_U * decay / mu, _TAU_V * decay * (1 / mu + _PER_CONTRAST * contrast)
        sigmas = (
            1 / (norm * for_u + for_v / share),
            (1 - share) / (norm * second_order.STRETCH**2 * for_v),
        )
        sizes = torch.stack([to_tensor(size, done) for size in (for_u, for_v, *sigmas)])
        return second_order.denoising_steps(
            self.model, task.f, x, lam, task.mu, sizes, steps, task.bounds
        )

    def value(self, u: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """Without `unknowns`, v is found by ADMM. Gradients treat it as fixed."""
        if unknowns is None:
            with torch.no_grad():
                unknowns = self._best_unknowns(u)
        return per_sample_sum(self.penalties(self.L(torch.cat([u[None], unknowns[1:]]))))

    def prepare(self) -> None:
        pass

    def strength(self, contrast: Tensor) -> Tensor | float:
        return self.mean_weight  # on noise, v is nearly zero

    def _best_unknowns(self, u: Tensor) -> Tensor:
        x, Du, d = self.unknowns(u), self.grid.D(u), self.model.symbols(u)
        slope = per_sample_sum(self.grid.lengths(Du)) / u[0].numel()
        beta, target = self.mean_weight / or_one(slope), self.L(x)
        for _ in range(_VALUE_STEPS):
            target = self.w_step(x, target, beta, beta, 1.8)
            right = forward_fft(self.model.Lt(target)[1:] + Du, self.shape)
            x[1:] = inverse_fft(self.model.eliminated(d, right), self.shape, real=True)
        return x

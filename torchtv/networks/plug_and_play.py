"""An image denoiser in place of TV."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchtv.automatic.posing import Posed
from torchtv.common.checks import check_count
from torchtv.common.records import Record
from torchtv.common.tensors import hypot
from torchtv.driver.solution import DivergenceError
from torchtv.networks.base import Carried, Network, Plan
from torchtv.networks.layers import (
    LEAST_NOISE,
    LOG_LIMIT,
    data_step,
    tv_solution,
    weighted,
    within_bounds,
)
from torchtv.problem.layout import Layout
from torchtv.problem.problem import Problem, whitened
from torchtv.regularizers.denoiser import DenoiserPrior, denoised, level_argument

_DAMPING = 0.23  # times σ²/σₖ², as in DPIR (Zhang et al., 2021)
_FINAL_DAMPING = 20.0  # no denoiser follows the last data step, so it must let little noise back in
#: The first and the last noise level, in mean slopes of the TV solution, about its own error.
_LEVELS = (2.0, 0.3)


class PlugAndPlay(Network):
    """Half-quadratic splitting with your denoiser: `net(f, A)` maps `(..., m)` to `(..., H, W)`.

    From a quick TV solution z, each layer computes

        u = argmin ‖Au − f‖² + εₖ‖u − z‖²,   z = denoiser(u, σₖ) + momentum

    and a last data step gives the result. σₖ falls from about the error of TV to the noise σ of
    the data, and εₖ is proportional to σ²/σₖ². So a trained denoiser works as it is. Trainable
    factors on σₖ and εₖ start at 1, and the momentum at 0.

    Args:
        denoiser: any module or function from `(N, C, H, W)` to that shape; all layers share it.
            It sees images in your own units. If its second argument is required, or is called
            `sigma`, `noise`, `noise_level` or `ths`, it gets σₖ with shape `(N,)`.
        layers: how often the denoiser runs.
        channels: the C that the denoiser takes. By default it is that of images `(N, C, H, W)`,
            and 1 for images with fewer dimensions. The parts of a complex image are denoised
            apart, or together with `channels=2`.
        checkpoint: recompute in the backward pass, so that memory grows as √layers.

    >>> net = torchtv.PlugAndPlay(torch.nn.Conv2d(1, 1, 3, padding=1), layers=3)
    >>> A = operators.PartialDCT((32, 32))
    >>> net(A(torch.rand(2, 1, 32, 32)), A).shape
    torch.Size([2, 1, 32, 32])
    """

    def __init__(
        self,
        denoiser: Callable[..., Tensor],
        layers: int = 8,
        *,
        channels: int | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(layers, checkpoint)
        check_count(1 if channels is None else channels, "channels")
        self.denoiser, self.channels = denoiser, channels
        self.level_argument = level_argument(denoiser)
        self.log_gain = nn.ParameterDict({"damping": torch.zeros(layers + 1)})
        self.log_gain["level"] = torch.zeros(layers)
        self.momentum = nn.Parameter(torch.zeros(layers))

    def _plan(self, posed: Posed) -> Plan:
        problem = whitened(posed.problem)
        z = tv_solution(problem, posed.sigma) if problem.x0 is None else problem.x0
        levels, dampings = self._schedule(problem, z, posed.sigma)
        momenta = self.momentum.to(z.dtype)

        def layer(k: int, carried: Carried) -> Carried:
            u = data_step(problem, carried[0], dampings[k])
            clean = self._denoise(problem.layout, u, levels[k])
            clean = clean if problem.weight is None else u + weighted(problem, clean - u)
            return within_bounds(problem, clean.lerp(carried[1], -momenta[k])), clean

        def finish(z: Tensor) -> Tensor:
            return within_bounds(problem, data_step(problem, z, dampings[-1]))

        return Plan((z, z), layer, finish)

    def _schedule(self, problem: Problem, start: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """σₖ and εₖ, with the layers first."""
        _, contrast, curvature, _, _ = problem.units
        slope = problem.prior.value(start) / problem.layout.pixels + LEAST_NOISE * contrast
        first, last = (hypot(c * slope, sigma / curvature.sqrt()) for c in _LEVELS)
        column = (-1, *[1] * start.ndim)
        gain = {
            name: x.clamp(-LOG_LIMIT, LOG_LIMIT).exp().to(start.dtype).view(column)
            for name, x in self.log_gain.items()
        }
        progress = torch.linspace(1, 0, self.layers, dtype=start.dtype, device=start.device)
        levels = first * (last / first) ** progress.flip(0).view(column) * gain["level"]
        precision = torch.cat([_DAMPING / levels.square(), _FINAL_DAMPING / last.square()[None]])
        least = (LEAST_NOISE * problem.data.gain).square()
        return levels, (precision * sigma.square() + least) * gain["damping"]

    def _denoise(self, layout: Layout, u: Tensor, level: Tensor) -> Tensor:
        rank, parts = len(layout.shape), 1 + layout.complex
        own = layout.lead[-1] if len(layout.lead) > 1 or layout.joint else 1
        channels = self.channels or own
        colours = layout.lead[-1] if layout.lead else 1
        apart = layout.complex and colours % channels == 0 and (channels == own or channels % 2)
        if (colours * parts) % channels:
            raise ValueError(
                f"channels={channels} does not fit images of shape {(*layout.lead, *layout.shape)}"
            )

        def grouped(x: Tensor) -> Tensor:
            x = x.reshape(-1, colours, parts, *x.shape[-rank:])
            return (x.transpose(1, 2) if apart else x).reshape(-1, channels, *x.shape[-rank:])

        x = grouped(u)
        levels = grouped(level.expand(-1, u.shape[1], *[1] * rank)).flatten(1).mean(1)
        clean = denoised(self.denoiser, self.level_argument, x, levels)
        if apart:
            clean = clean.reshape(-1, parts, colours, math.prod(layout.shape)).transpose(1, 2)
        return clean.reshape(u.shape).to(u.dtype)

    def learning_rates(self, peak: float | None) -> dict[Tensor, float]:
        """For `fit`: its gains are logarithms, which bear more than the denoiser's weights."""
        return dict.fromkeys(self.log_gain.values(), peak or DenoiserPrior.gain_rate)

    def extra_repr(self) -> str:
        return f"layers={self.layers}"

    def _refuse(self) -> None:
        raise DivergenceError(
            "PlugAndPlay's denoiser gave NaN or infinity; scale f to its training range"
        )

    def _record(self) -> Record:
        return super()._record() | {"channels": self.channels}

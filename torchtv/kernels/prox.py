"""Steps towards the proximal map of TV within bounds, by projected gradients on its dual:

    λ ← project(λ + σDu),   u ← clamp(u + θ(v − τDᵀλ − u)),   σ = STEP · (2 − θ)/(θτ‖D‖²)

Plain steps have θ = 1. A smaller θ allows a longer σ, and acts on λ as momentum does. Accelerated
steps let it fall as 1/k (after Zhu and Chan, 2008), which converges (Bonettini and Ruggiero, 2012).
"""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchtv.kernels.dispatch import Draw, Family
from torchtv.kernels.grid import Grid

#: Projected gradients converge below 2. At 2 itself the checkerboard would never decay.
STEP = 1.9
#: θ = DECAY/(DECAY + k) in step k. From 3 to 6, photographs and a phantom needed about as many.
DECAY = 4.0

Bounds = tuple[float | None, float | None] | None
Map = Callable[[Tensor], Tensor]


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    grid, image = Grid((1.0, 0.5), True, False, True), (2, 1, side - 1, side)
    v, lam, tau = draw(*image), draw(2, *image), 0.1 + draw(2, 1, 1, 1) / 10
    inputs, u, done = (grid, v, lam, tau, 4, None, None), draw(*image), draw(2, 1, 1, 1)
    return lambda: (*prox(*inputs), *prox(*inputs, u, done))


family = Family(__name__, _example)


def limits(box: Bounds) -> tuple[float, float]:
    lower, upper = box or (None, None)
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def dual_steps(
    D: Map,
    Dt: Map,
    project: Map,
    v: Tensor,
    lam: Tensor,
    tau: Tensor,
    sigma: Tensor,
    steps: int,
    box: Bounds,
) -> tuple[Tensor, Tensor]:
    def image(lam: Tensor) -> Tensor:
        u = v.addcmul(tau, Dt(lam), value=-1)
        return u if box is None else u.clamp(*box)

    for _ in range(steps):
        lam = project(lam.addcmul(sigma, D(image(lam))))
    return image(lam), lam


@family.primitive
def prox(
    grid: Grid,
    v: Tensor,
    lam: Tensor,
    tau: Tensor,
    steps: int,
    weight: Tensor | None,
    box: Bounds,
    u: Tensor | None = None,
    done: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """u and λ after plain steps, or after accelerated ones from the `u` of `done` earlier ones."""
    sigma = (STEP / grid.squared_norm) / tau
    if u is None or done is None:
        return dual_steps(
            grid.D, grid.Dt, lambda x: grid.project(x, weight), v, lam, tau, sigma, steps, box
        )
    for step in range(steps):
        theta = DECAY / (DECAY + step + done)
        lam = grid.project(lam.addcmul(sigma * (2 / theta - 1), grid.D(u)), weight)
        u = u.lerp(v.addcmul(tau, grid.Dt(lam), value=-1), theta)
        u = u if box is None else u.clamp(*box)
    return u, lam

"""Steps towards the proximal map of TV within bounds, by projected gradients on its dual:

u = clamp(v − τDᵀλ),   λ ← project(λ + σDu),   σ = STEP/(τ‖D‖²)
"""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchtv.kernels.dispatch import Draw, Family
from torchtv.kernels.grid import Grid

#: Projected gradients converge below 2. At 2 itself the checkerboard would never decay.
STEP = 1.9

Bounds = tuple[float | None, float | None] | None
Map = Callable[[Tensor], Tensor]


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    grid, image = Grid((1.0, 0.5), True, False, True), (2, 1, side - 1, side)
    v, lam, tau = draw(*image), draw(2, *image), 0.1 + draw(2, 1, 1, 1) / 10
    return lambda: prox(grid, v, lam, tau, 4, None, None)


family = Family(__name__, _example)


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
    grid: Grid, v: Tensor, lam: Tensor, tau: Tensor, steps: int, weight: Tensor | None, box: Bounds
) -> tuple[Tensor, Tensor]:
    """u and λ after `steps` steps from `lam`."""
    sigma = (STEP / grid.squared_norm) / tau
    return dual_steps(
        grid.D, grid.Dt, lambda field: grid.project(field, weight), v, lam, tau, sigma, steps, box
    )

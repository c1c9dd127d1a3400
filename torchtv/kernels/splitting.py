"""The two halves of a step of IADM, FTVCS and ADMM, which split w = Du off the image.

They meet in a *target* for Du, w − λ/β. The multiplier's update λ ← λ − β(w − Du) is then
λ = β(Du − target), and waits for the next w-step, which reads Du anyway.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.common.tensors import times
from torchtv.kernels.dispatch import Draw, Family
from torchtv.kernels.grid import Grid


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    grid, image = Grid((1.0, 0.5), True, True, True), (2, 1, side - 1, side)
    u, target, weight = draw(*image), draw(2, *image), draw(*image)
    old_beta, beta = draw(2, 1, 1, 1), draw(2, 1, 1, 1)

    def call() -> Sequence[Tensor]:
        new = w_step(grid, u, target, old_beta, 1 + beta, weight, 1.5)
        return new, u_step(grid, new, u, 1 + beta)

    return call


family = Family(__name__, _example)


def next_target(
    shrink: Callable[[Tensor, Tensor], Tensor],
    Du: Tensor,
    target: Tensor | None,
    old_beta: Tensor | None,
    beta: Tensor,
    relaxation: float,
) -> Tensor:
    """The w-step for any shrinkage. Without a last target there is no multiplier, as in FTVCS."""
    if target is None or old_beta is None:
        return shrink(Du, 1 / beta)
    lam_over_beta = (Du - target) * (old_beta / beta)
    w = shrink(Du + lam_over_beta, 1 / beta)  # the paper misprints the sign of λ
    return (w if relaxation == 1 else Du.lerp(w, relaxation)) - lam_over_beta


@family.differentiable
def w_step(
    grid: Grid,
    u: Tensor,
    target: Tensor | None,
    old_beta: Tensor | None,
    beta: Tensor,
    weight: Tensor | None,
    relaxation: float,
) -> Tensor:
    """`next_target` for TV. The βs are one number per sample, and `weight` is (N, 1, *shape)."""
    return next_target(
        lambda v, t: grid.shrink(v, t, weight), grid.D(u), target, old_beta, beta, relaxation
    )


@family.differentiable
def u_step(grid: Grid, target: Tensor, v: Tensor, shift: Tensor) -> Tensor:
    """argmin ‖Du − target‖² + shift · ‖u − v‖², with one shift per sample."""
    return solve_diagonal(grid.eigenvalues(v), grid.Dt(target).addcmul(shift, v), shift)


@family.primitive
def solve(grid: Grid, right: Tensor, shift: Tensor) -> Tensor:
    """(DᵀD + shift · I)⁻¹ right, with one shift per sample."""
    return solve_diagonal(grid.eigenvalues(right), right, shift)


@family.primitive
def differences(grid: Grid, u: Tensor) -> Tensor:
    return grid.D(u)


@family.primitive
def adjoint_differences(grid: Grid, field: Tensor) -> Tensor:
    return grid.Dt(field)


def solve_diagonal(eigenvalues: Tensor, right: Tensor, shift: Tensor) -> Tensor:
    """(M + shift · I)⁻¹ right, for the M with these eigenvalues on the grid of `rfftn`."""
    shape = tuple(right.shape[2:])
    spectrum, response = forward_fft(right, shape), (eigenvalues + shift).reciprocal()
    if torch.compiler.is_compiling():  # the compiler generates no code for complex products
        spectrum = torch.view_as_complex(torch.view_as_real(spectrum) * response[..., None])
    else:
        spectrum = times(spectrum, response)
    return inverse_fft(spectrum, shape, True)

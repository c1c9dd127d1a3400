"""The u-step of any prior whose LᵀL the FFT diagonalises."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchtv.kernels.dispatch import Draw, Family
from torchtv.kernels.grid import Grid
from torchtv.kernels.splitting import solve_diagonal


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    side = 1 << side.bit_length() - 1
    right, shift = draw(2, 1, side // 2, side), draw(2, 1, 1, 1)
    eigenvalues = Grid((1.0, 0.5), True, False, False).eigenvalues(right)
    return lambda: [solve(right, eigenvalues, 1 + shift)]


family = Family(__name__, _example, ("cpu",))


@family.primitive
def solve(right: Tensor, eigenvalues: Tensor, shift: Tensor) -> Tensor:
    """`solve_diagonal`, whose five calls cost a CPU more than their arithmetic."""
    return solve_diagonal(eigenvalues, right, shift)

"""The end of a Douglas-Rachford iteration, in one pass."""

from torch import Tensor

from torchtv.kernels.launch import Kernel, can_fuse_untracked, threads_for
from torchtv.kernels.simd import LANES, Reals, load, part_of, store


def relax(u: Tensor, reflected: Tensor, z: Tensor, rho: float) -> tuple[Tensor, Tensor]:
    """v + ρ(z − u) and z − u, where the temporary `reflected` is 2u − v."""
    if not (
        can_fuse_untracked(z, u, reflected) and reflected.is_contiguous() and z.shape == u.shape
    ):
        return formula(u, reflected, z, rho)
    step = u.new_empty(u.shape)
    _relax(threads_for(u.numel()), u, reflected, z, step, rho, u.numel())
    return reflected, step


def formula(u: Tensor, reflected: Tensor, z: Tensor, rho: float) -> tuple[Tensor, Tensor]:
    step = z - u
    return reflected.lerp(u, 2.0).add(step, alpha=rho), step


@Kernel
def _relax(
    part: int, parts: int, u: Reals, v: Reals, z: Reals, step: Reals, rho: float, size: int
) -> None:
    start, end = part_of(0, 1, size, part, parts)
    for i in range(start, end, LANES):
        here = load(u + i, end - i)
        moved = load(z + i, end - i) - here
        store(step + i, moved, end - i)
        store(v + i, here + (here - load(v + i, end - i)) + rho * moved, end - i)

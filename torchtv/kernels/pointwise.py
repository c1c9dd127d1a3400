"""What happens between the transforms: gathers, blends and changes of layout."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtv.common.devices import in_full_precision
from torchtv.common.tensors import dot, length_of
from torchtv.kernels.dispatch import Draw, Family


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    x, y, eigenvalues = draw(3, 2, side, side), draw(3, 2, side, side), draw(side, side)
    order, damping = draw(side * side).argsort().int(), draw(3, 1, 1)
    tau, signs = 1 + damping[..., None], x.new_tensor([[1, 1], [1, -1]])

    def call() -> Sequence[Tensor]:
        blended = blend(join_complex(x, 2), join_complex(y, 2), eigenvalues, damping)
        taken = take(x.flatten(2), order, order.shape)
        moved: tuple[Tensor, ...] = dual_step(x, y, x.flip(0), tau, tau + 1, tau / 2, 1.5)
        moved += dual_ascent(x, y, x.flip(0), y[:, 1:], x[:, 1:], y[:, :1], tau, tau, tau, 1.5)
        moved += (walsh_stage(signs, 3, x[..., :6]),)
        return split_complex(blended, 2), taken, *moved, *relax(x, y.clone(), x.flip(0), 1.5)

    return call


family = Family(__name__, _example)


@family.primitive
def take(x: Tensor, index: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`x[..., index]` in `shape`. An int32 index must be known to lie in range."""
    *lead, length = x.shape
    if not torch.compiler.is_compiling() and x.numel() == length:
        return x.reshape(-1).index_select(0, index).view(*lead, *shape)  # faster than `gather`
    return x.gather(-1, index.long().expand(*lead, -1)).view(*lead, *shape)


@family.primitive
def blend(x: Tensor, target: Tensor, eigenvalues: Tensor | None, damping: Tensor) -> Tensor:
    """x moved eigenvalue/(eigenvalue + damping) of the way to `target`: a diagonal data step.

    None stands for eigenvalues of 1. Where one is zero, nothing moves.
    """
    if eigenvalues is None:
        return x.lerp(target, (damping + 1).reciprocal().to(x.dtype))
    amount = eigenvalues / torch.where(eigenvalues > 0, eigenvalues + damping, 1)
    parts = torch.view_as_real(x).lerp(torch.view_as_real(target), amount[..., None])
    return torch.view_as_complex(parts)


def planes_to_blend(x: Tensor, target: Tensor, eigenvalues: Tensor | None, damping: Tensor) -> int:
    """How many planes, each with its own damping, the kernels see in x; 0 if it broadcasts."""
    rank = x.ndim
    while rank and damping.ndim == x.ndim and damping.shape[rank - 1] == 1:
        rank -= 1
    if eigenvalues is not None:
        rank = x.ndim - eigenvalues.ndim
    fits = (
        (x.shape, x.dtype) == (target.shape, target.dtype)
        and damping.shape == (*x.shape[:rank], *[1] * (x.ndim - rank))
        and (eigenvalues is None or eigenvalues.shape == x.shape[rank:])
    )
    return damping.numel() if fits else 0


@family.primitive
def relax(u: Tensor, reflected: Tensor, z: Tensor, rho: float) -> tuple[Tensor, Tensor]:
    """v + ρ(z − u) and z − u, where `reflected` is 2u − v and may be overwritten."""
    step = z - u
    return reflected.lerp(u, 2.0).add(step, alpha=rho), step


@family.primitive
def dual_step(
    ahead: Tensor,
    gradient: Tensor,
    eta: Tensor,
    tau: Tensor,
    over_mu: Tensor,
    response: Tensor,
    rho: float,
) -> tuple[Tensor, Tensor]:
    """ahead − p and η + ρp/τ, for p = response · (gradient − η/μ); numbers are per sample."""
    move = gradient.addcmul(over_mu, eta, value=-1) * response
    return ahead - move, eta.addcdiv(move, tau, value=rho)


@family.primitive
def dual_ascent(
    ahead: Tensor,
    move: Tensor,
    Atq: Tensor,
    q: Tensor,
    delta: Tensor,
    residual: Tensor,
    damping: Tensor,
    tau: Tensor,
    share: Tensor,
    rho: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """z, q and Aᵀq after a share of the step τδ = `delta`, whose Aᵀ is `move`; and that share.

    The proof needs ⟨δ, (B + ε)δ⟩/⟨δ, (AAᵀ + ε)δ⟩ to be at least 1 along the steps taken.
    """
    ndim, tiny = ahead.ndim - 1, torch.finfo(tau.dtype).tiny ** 0.5  # so that 0/0 is 1
    curvature = length_of(move, ndim).square().addcmul(damping, length_of(delta, ndim).square())
    share = share.minimum((dot(delta, residual, ndim) + tiny) / (curvature + tiny))
    z, rate = ahead.addcmul(share, move, value=-1), share / tau
    return z, q.addcmul(rate, delta, value=rho), Atq.addcmul(rate, move, value=rho), share


@family.primitive
def walsh_stage(factor: Tensor, stride: int, x: Tensor) -> Tensor:
    """Multiply the entries that lie `stride` apart by `factor`, a Sylvester Hadamard matrix."""

    def product(y: Tensor) -> Tensor:
        size = len(factor)
        return y.reshape(-1, size) @ factor if stride == 1 else factor @ y.reshape(-1, size, stride)

    return in_full_precision(product, x).reshape(x.shape)


@family.primitive
def split_complex(x: Tensor, ndim: int) -> Tensor:
    """Real and imaginary parts as two planes, before the last `ndim` dimensions."""
    return torch.stack(torch.view_as_real(x.resolve_conj()).unbind(-1), -ndim - 1)


@family.primitive
def join_complex(planes: Tensor, ndim: int) -> Tensor:
    """The inverse of `split_complex`. Stacking is a real operation, which the compiler can fuse."""
    return torch.view_as_complex(torch.stack(planes.unbind(-ndim - 1), -1))

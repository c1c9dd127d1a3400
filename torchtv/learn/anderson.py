"""Anderson's acceleration of an affine fixed-point iteration, for each sample on its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtv._tensors import divide

#: Plain steps between extrapolations. They damp what settles fast, so that a short memory can
#: hold the few slow directions; and the host waits for the device only once in two rounds.
STEPS = 4
_MEMORY = 5
_RIDGE = 1e-5  # successive residuals are nearly parallel, and float32 must tell them apart

Parts = list[Tensor]  # each with the samples in its dimension `-rank`


def fixed_point(
    step: Callable[[Parts], Parts], start: Parts, rank: int, tol: float, max_iter: int
) -> tuple[Parts, bool]:
    """Iterate until a step changes the parts by `tol` of their size. Also say whether it did."""
    parts = start
    for _ in range(min(STEPS, max_iter)):
        parts = step(parts)
    # The parts have different units, so each counts relative to its size.
    sizes = [torch.linalg.vector_norm(_rows(x, rank), dim=1, keepdim=True) for x in parts]
    sizes = [torch.where(size > 0, size, 1) for size in sizes]

    def flat(parts: Parts) -> Tensor:
        return torch.cat([_rows(x, rank) / size for x, size in zip(parts, sizes)], 1)

    def unflat(x: Tensor) -> Parts:
        pieces = x.split([_rows(part, rank).shape[1] for part in start], 1)
        return [_like(piece * size, part, rank) for piece, size, part in zip(pieces, sizes, start)]

    x = flat(parts)
    done = torch.zeros_like(sizes[0], dtype=torch.bool)
    moves, changes = (x.new_zeros(len(x), _MEMORY, x.shape[1]) for _ in range(2))
    last = None
    for index in range(max_iter // STEPS - 1):
        parts = unflat(x)
        for _ in range(STEPS):
            parts = step(parts)
        ahead = flat(parts)
        residual = ahead - x
        if last is not None:
            moves[:, index % _MEMORY], changes[:, index % _MEMORY] = (
                ahead - last[0],
                residual - last[1],
            )
        last = ahead, residual
        gram = changes @ changes.mT
        ridge = _RIDGE * (diagonal := gram.diagonal(0, 1, 2)) + (diagonal == 0)
        mix = torch.linalg.solve_ex(gram + ridge.diag_embed(), changes @ residual[..., None]).result
        x = torch.where(done, x, ahead - (mix.mT @ moves)[:, 0])
        size, rest = (torch.linalg.vector_norm(y, dim=1, keepdim=True) for y in (ahead, residual))
        done = done | ~(divide(rest, size) > STEPS * tol)
        if index % 2 and done.all():
            break
    return unflat(x), bool(done.all())


def _rows(x: Tensor, rank: int) -> Tensor:
    x = x.movedim(-rank, 0)
    return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).flatten(1)


def _like(rows: Tensor, part: Tensor, rank: int) -> Tensor:
    shape = part.movedim(-rank, 0).shape
    x = torch.view_as_complex(rows.view(*shape, 2)) if part.is_complex() else rows.view(shape)
    return x.movedim(0, -rank).contiguous()

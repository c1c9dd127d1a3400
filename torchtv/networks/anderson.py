"""Anderson's acceleration of an affine fixed-point iteration, for each sample on its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.common.devices import is_plain
from torchtv.common.tensors import divide, or_one

#: Plain steps between extrapolations. They damp what settles fast, so that a short memory can
#: hold the few slow directions; and the host waits for the device only once in two rounds.
#: From 2 to 8, about as many steps were needed in all.
STEPS = 6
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
    rows = [_rows(x, rank) for x in parts]
    sizes = [torch.linalg.vector_norm(x, dim=1, keepdim=True) for x in rows]
    units = torch.cat([or_one(size).expand_as(x) for size, x in zip(sizes, rows)], 1)
    lengths = [x.shape[1] for x in rows]

    def flat(parts: Parts) -> Tensor:
        return torch.cat([_rows(x, rank) for x in parts], 1).div_(units)

    def unflat(x: Tensor) -> Parts:
        return [_like(y, part, rank) for y, part in zip((x * units).split(lengths, 1), start)]

    x, last = flat(parts), None
    done = torch.zeros_like(sizes[0], dtype=torch.bool)
    moves, changes = (x.new_zeros(len(x), _MEMORY, x.shape[1]) for _ in range(2))
    gram = x.new_zeros(len(x), _MEMORY, _MEMORY)
    for index in range(max_iter // STEPS - 1):
        parts = unflat(x)
        for _ in range(STEPS):
            parts = step(parts)
        ahead, slot = flat(parts), index % _MEMORY
        residual = ahead - x
        if last is not None:
            torch.sub(ahead, last[0], out=moves[:, slot])
            change = torch.sub(residual, last[1], out=changes[:, slot])
            gram[:, slot] = gram[:, :, slot] = (change[:, None] @ changes.mT)[:, 0]
        last = ahead, residual
        ridge = _RIDGE * (diagonal := gram.diagonal(0, 1, 2)) + (diagonal == 0)
        right = (residual[:, None] @ changes.mT).mT
        mix = torch.linalg.solve_ex(gram + ridge.diag_embed(), right).result
        mixed = ahead[:, None].baddbmm(mix.mT, moves, alpha=-1)[:, 0]
        x = mixed if is_plain(x) and not done.any() else torch.where(done, x, mixed)
        size, rest = (torch.linalg.vector_norm(y, dim=1, keepdim=True) for y in (ahead, residual))
        done = done | ~(divide(rest, size) > STEPS * tol)
        if (index % 2 or is_plain(x)) and done.all():
            break
    return unflat(x), bool(done.all())


def _rows(x: Tensor, rank: int) -> Tensor:
    x = x.movedim(-rank, 0)
    return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).flatten(1)


def _like(rows: Tensor, part: Tensor, rank: int) -> Tensor:
    shape = part.movedim(-rank, 0).shape
    x = torch.view_as_complex(rows.view(*shape, 2)) if part.is_complex() else rows.view(shape)
    return x.movedim(0, -rank).contiguous()

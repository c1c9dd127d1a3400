"""From a scan's counts to line integrals, and its μ."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtv.automatic import slips
from torchtv.driver.solution import Solution
from torchtv.operators.base import Operator
from torchtv.operators.tomography.radon import Radon
from torchtv.solvers.reconstruction import solve

_LEAST_TRANSMISSION = 1e-4  # below a detector's range: one count in the 14 bits that it has
EDGE = 0.02  # of the detector on either side, which is taken to see air


def line_integrals(counts: Tensor, flat: Tensor, dark: Tensor | float = 0.0) -> Tensor:
    """−log((counts − dark)/(flat − dark)) for a sinogram; dead cells copy a neighbour."""
    open_beam = flat - dark
    alive = (open_beam > 0).nonzero()[:, 0]
    if len(alive) == 0:
        raise ValueError("the flat field is nowhere above the dark field; are they swapped?")
    transmission = (counts - dark) / open_beam
    if len(alive) < len(flat):
        warnings.warn(
            f"{len(flat) - len(alive)} dead detector cells copy a neighbour", stacklevel=2
        )
        nearest = torch.searchsorted(alive, torch.arange(len(flat))).clamp_max(len(alive) - 1)
        transmission = transmission[:, alive[nearest]]
    return -transmission.clamp_min(_LEAST_TRANSMISSION).log()


def typical_slice(sinogram: Callable[[int], Tensor], count: int, chosen: int) -> Tensor:
    """The middle one, unless it holds less than half the mass of those a quarter from each end.

    Damaged ones are passed over, since they may not be asked for. `chosen` is the last resort.
    """
    sound = []
    for index in dict.fromkeys((count // 2, count // 4, 3 * count // 4)):
        with contextlib.suppress(ValueError):
            sound.append(sinogram(index))
    middle, *sides = sound or [sinogram(chosen)]
    lighter = min(sides, key=lambda x: float(x.sum()), default=middle)
    return lighter if middle.sum() < lighter.sum() / 2 else middle


def other_arc(sinogram: Tensor, A: Operator, is_centred: bool) -> str | None:
    """The words for a wrong arc, if the other one explains these views decisively better."""
    A.traits = A.traits._replace(stated=frozenset({"offset", *["center"] * is_centred}))
    with torch.no_grad():
        return dict(slips.mended(slips.Scan(sinogram, A), set(), None).slips).get("arc")


def first_step(sinogram: Tensor, kept: Tensor, A: Operator, **model: Any) -> Solution:
    """Its μ for the `kept` views of a slice is the smaller of cross-validation's and their totals'.

    Parallel views see one mass, so its changes count drift and beam hardening as well as noise.
    Few views predict each other too badly to show those.
    """
    levels: list[float | None] = [None]
    if len(sinogram) > 1 and isinstance(A, Radon) and not is_truncated(sinogram):
        levels.append(float(sinogram.sum(1).std()) / sinogram.shape[1] ** 0.5)
    steps = [solve(sinogram[kept], A, noise=x, tol=0, max_iter=1, **model) for x in levels]
    return replace(min(steps, key=lambda step: float(step.mu)), explained=steps[0].explained)


def edges(sinogram: Tensor) -> tuple[Tensor, Tensor]:
    edge = max(1, round(EDGE * sinogram.shape[1]))
    return sinogram[:, :edge].mean(1, True), sinogram[:, -edge:].mean(1, True)


def is_truncated(sinogram: Tensor, sides: Sequence[int] = (0, 1)) -> bool:
    """Whether the object reaches past the detector's first or last cell."""
    shadow = torch.stack([edges(sinogram)[side] for side in sides]).amax(0)
    return bool(shadow.mean() > 0.1 * sinogram.amax(1).mean())

"""Whether the model fits the readings, and if not, which of the usual slips would mend it.

Each slip is undone in turn, and a few iterations find the objective at one μ. That counts both the
misfit and the roughness that it takes to fit, so it shows a slip even where the image absorbs it.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.automatic.choosing_mu import mu_for_noise
from torchtv.common.checks import report_if
from torchtv.common.tensors import median
from torchtv.driver.loop import iterate
from torchtv.driver.primal_dual import RoughTV
from torchtv.driver.solution import FitWarning
from torchtv.operators.base import Operator
from torchtv.operators.centring import Centred
from torchtv.problem.inputs import without_offset
from torchtv.problem.model import Model
from torchtv.problem.problem import Problem

# `benchmarks.noise slips` gives the margins that these leave on sound and on spoiled scans.
#: The share of the variance below which slips are looked for, and below which nothing is explained.
_DOUBTFUL, _POOR = 0.95, 0.03
_EVEN = 0.3  # contrast over brightness; an even scene of fine texture has nothing to predict
_BETTER = 0.85  # times the objective, for a slip to be named
_NEGATIVE = 0.9  # the share of the image's mass below zero, for inverted patterns
_LEVEL = 0.1  # the noise that the trials allow for, over the readings' spread
_LAGS, _ITERATIONS = (1, -1, 2, -2, 3, -3), 12


def check_fit(problem: Problem, explained: Tensor, thorough: bool) -> None:
    """Warn if the readings of a least-squares problem fit far better another way, or not at all."""

    def look() -> None:
        share, units = float(explained.min()), problem.units
        with torch.no_grad():
            slips = [] if problem.f.is_complex() else _slips(problem, explained)
        found = f"the image explains {max(share, 0):.0%} of the variance of held-out readings"
        if slips:
            message = f"{found}. They fit far better if {', and '.join(slips)}. Nothing was changed"
        elif ((explained < _POOR) & (units.contrast > _EVEN * units.flat.abs())).any():
            message = f"{found}: they are nearly all noise, or were not taken with this A"
        else:
            return
        warnings.warn(message, FitWarning, stacklevel=2)

    report_if(explained < (torch.inf if thorough else _DOUBTFUL), look)


class _Trial(NamedTuple):
    objective: float
    image: Tensor
    offset: Tensor


def _slips(problem: Problem, explained: Tensor) -> list[str]:
    """Those of the sample that is explained worst, in words."""
    layout, A, worst = problem.layout, problem.A.operator, int(explained.argmin())
    f, has_offset = layout.unpack_measurements(problem.f), isinstance(A, Centred)
    A = A.inner if isinstance(A, Centred) else A
    problem = problem.replace(model=Model(problem.model.regularizer))  # bounds may hide the slip
    spread = median((problem.f - median(problem.f)[..., None]).abs())[..., None]
    mu = mu_for_noise(problem, _LEVEL * spread)

    def trial(f: Tensor, A: Any, mean: Any = 0.0) -> _Trial:
        posed = problem.with_data(f * A.measured(layout.example), A, None)
        u = iterate(RoughTV(_ITERATIONS), posed, {"mu": mu}).state.image
        offset = mean - A.mean(A.inner(layout.unpack(u))) if isinstance(A, Centred) else mean
        return _Trial(float(posed.objective(u, mu)[worst]), u[worst], offset)

    def with_offset(f: Tensor, A: Operator) -> _Trial:
        centred = without_offset(f, A, None)[1]
        return trial(centred.centre(f), centred, centred.mean(f))

    is_list = f.ndim - len(layout.lead) == 1

    def shifts() -> Iterator[tuple[str, Tensor, Operator]]:
        for lag in _LAGS if is_list else ():
            yield f"they lag their patterns by {lag} (--lag {lag})", _shifted(f, lag), A

    def other_operators() -> Iterator[tuple[str, Tensor, Operator]]:
        scan = f.reshape(layout.samples, -1, *f.shape[len(layout.lead) :])[worst, 0]
        return ((slip, f, other) for slip, other in A.alternatives(scan))

    # The likeliest slip first, then one of the other kind. An offset must not hide them.
    slips, best, kinds = [], with_offset(f, A), [shifts, other_operators]
    while tried := [(with_offset(*x[1:]), kind, x) for kind in kinds for x in kind()]:
        found, kind, mended = min(tried, key=lambda x: x[0].objective)
        if not found.objective < _BETTER * best.objective:
            break
        best, (slip, f, A) = found, mended
        slips.append(slip)
        kinds.remove(kind)
    if not has_offset:
        plain = trial(f, A)
        if trial(f - best.offset, A).objective < _BETTER * plain.objective:
            slips.append("they hold a constant (offset=True, --offset)")
        else:
            best = plain
    is_negative = (-best.image).relu().sum() > _NEGATIVE * best.image.abs().sum()
    if is_negative and (is_list or explained.min() < _POOR):
        slips = [x for x in slips if "--offset" not in x]
        slips.append("the patterns or the readings' sign are inverted (--inverted)")
    return slips


def _shifted(f: Tensor, lag: int) -> Tensor:
    """What comes in at the end is a typical reading."""
    fill = median(f)[..., None].expand(*f.shape[:-1], abs(lag))
    return torch.cat([f[..., lag:], fill] if lag > 0 else [fill, f[..., :lag]], -1)

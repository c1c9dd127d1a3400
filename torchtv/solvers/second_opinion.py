"""The paper's stopping rules also stop where steps are merely short. So another method checks."""

import warnings
from typing import cast

import torch
from torch import Tensor

from torchtv.common.tensors import divide
from torchtv.driver.algorithm import Algorithm
from torchtv.driver.loop import first_settings, iterate
from torchtv.driver.primal_dual import PrimalDual
from torchtv.driver.stopping import ROUNDINGS
from torchtv.problem.problem import Problem
from torchtv.problem.units import look_at
from torchtv.solvers.admm import ADMM
from torchtv.solvers.base import Solver

_FAR = 0.1  # of the image's variations; the paper's own runs of IADM end at a fifth of that
_FLAT = 0.02  # of its brightness, which stands in where the data have none
_TRIAL_TOL, _TRIAL_ITERATIONS = 0.1, 100  # a tolerance of about 1% (see `optimality`)
_SMOOTHER = 0.05  # of the prior's value, which is five times that tolerance
_HUBER_ITERATIONS = 40  # about twice what `reconstruct` takes


def confirmed(
    solver: Solver, problem: Problem, u: Tensor, mu: Tensor, met: Tensor, width: Tensor | None
) -> Tensor:
    """Those of the samples that `met` the tolerance which are near their minimiser.

    A `width` says that the solver rounds the prior off, as FTVCS does by 1/β.
    """
    if not (solver.tol and problem.model.regularizer.has_penalty and met.any()):
        return met
    trial = problem.replace(x0=u, notes={}).in_mode(is_compiled=False)
    kind = PrimalDual if PrimalDual.suits(problem) else ADMM
    off = _distance(kind(tol=_TRIAL_TOL, max_iter=_TRIAL_ITERATIONS), trial, mu, None)
    if width is not None and (met & (off > _FAR)).any():  # its own minimiser may lie that far off
        own = _distance(kind(tol=0, max_iter=_HUBER_ITERATIONS), trial, mu, width)
        off = off.minimum(own)
    early = met & (off > _FAR)
    if early.any():
        advice = "lower tol" if solver.automatic else "leave mu or beta out, to be chosen for it"
        warnings.warn(
            f"{type(solver).__name__} met tol={solver.tol:g} with {int(early.sum())} of {len(u)} "
            f"samples still {float(off[early].max()):.0%} from the minimiser, as its steps are too "
            f"short for this data; {advice}",
            stacklevel=6,
        )
    return met & ~early


def _distance(judge: Algorithm, trial: Problem, mu: Tensor, width: Tensor | None) -> Tensor:
    """From the start to where the judge gets; 0 if that is no better."""
    layout, R, u = trial.layout, trial.prior, trial.start

    def rounded(field: Tensor, threshold: Tensor) -> Tensor:  # the prox of Moreau's envelope
        wider = threshold + cast(Tensor, width)
        return field.lerp(R.shrink(field, wider), threshold / wider)

    def prior(u: Tensor) -> Tensor:
        if width is None:
            return R.value(u)
        w = R.shrink(Du := R.L(u), width)
        return R.total(w) + layout.dot(Du - w, Du - w) / (2 * width)

    problem = trial if width is None else trial.replace(prior=R.with_shrinkage(rounded))
    better = iterate(judge, problem, first_settings(judge, problem, mu)).state.image
    spread = layout.length(better - better.mean(layout.dims, keepdim=True))
    size, shown = layout.length(better), layout.length(look_at(trial.data)[0])
    is_flat = shown <= ROUNDINGS * torch.finfo(u.dtype).eps * size
    off = divide(
        layout.length(better - u), torch.where(is_flat, _FLAT * size, spread.maximum(shown))
    )
    # Minimisers share their prior's value and their Au. With a large μ, the judge's misfit may
    # outweigh what it gains on the prior.
    gain, misfit = prior(u) - prior(better), trial.data.value(u) - trial.data.value(better)
    return torch.where((gain + mu * misfit > 0) | (gain > _SMOOTHER * prior(u)), off, 0)

"""What FTVCS and IADM share: the linearised data term, its τ, and the paper's stopping rule."""

import warnings
from typing import Any

from torch import Tensor

from torchtv.common.checks import report_if
from torchtv.common.devices import may_wait
from torchtv.common.tensors import divide
from torchtv.driver.loop import Run, Settings, State, divergence, first_settings, iterate
from torchtv.driver.solver import Solver, every
from torchtv.driver.stopping import relative_change
from torchtv.problem.problem import Problem
from torchtv.solvers.admm import ADMM
from torchtv.solvers.primal_dual import PrimalDual

RELATIVE_TAU = 1.9  # the paper's
_TRIAL_ITERATIONS = 12  # about half of what `reconstruct` takes
_FAR = 0.25  # of the image's variations; FTVCS ends up to 0.2 away in the paper's own experiments
_FLAT = 0.02  # of its brightness, which stands in where it has none
_SUITABLE_BETA = 10.0  # times 1/contrast: the paper's 64, for the contrast of its images


class Linearized(Solver):
    beta: Any
    tau: Any
    reviews = every(1)
    advice = "raise max_iter or tol, or use torchtv.reconstruct, which a large mu does not slow"

    def first_tau(self, problem: Problem) -> Tensor:
        """τ as given, or 1.9/‖A‖². A run to a tolerance needs it below 2/‖A‖²."""
        limit = 2 / problem.data.lipschitz
        if self.tau is None or isinstance(self.tau, str):
            return limit * (RELATIVE_TAU / 2)
        tau = problem.layout.per_sample(self.tau, "tau")
        if problem.steps is None and may_wait(tau) and (tau >= limit * (1 - 1e-6)).any():
            raise ValueError(
                f"tau must be below 2/‖A‖² = {float(limit.detach().min()):.4g} to converge, got "
                f"{float(tau.detach().max()):.4g}; tau=None chooses {RELATIVE_TAU}/‖A‖²"
            )
        return tau

    def change(self, problem: Problem, state: State, run: Run) -> Tensor:
        return relative_change(problem, run.previous.image, state.image)

    def confirm(self, problem: Problem, u: Tensor, settings: Settings, met: Tensor) -> Tensor:
        """Short steps also meet the paper's rule. So see whether another method gets further."""
        mu, layout, weight = settings["mu"], problem.layout, problem.data.relative_weight
        misfit, size = (
            layout.length(x if weight is None else x * weight.sqrt())
            for x in (problem.A(u) - problem.f, problem.f)
        )
        report_if((misfit > 10 * size) & (size > 0), divergence(self))  # before it overflows
        if not self.tol:
            return met
        trial = problem.replace(x0=u, is_compiled=False)
        judge = (PrimalDual if PrimalDual.suits(problem) else ADMM)(
            tol=0, max_iter=_TRIAL_ITERATIONS
        )
        better = iterate(judge, trial, first_settings(judge, trial, mu)).state.image
        spread = layout.length(better - better.mean(layout.dims, keepdim=True))
        off = divide(layout.length(better - u), spread + _FLAT * layout.length(better))
        early = met & (off > _FAR) & (problem.objective(better, mu) < problem.objective(u, mu))
        if early.any():
            beta = _SUITABLE_BETA * trial.strength / (problem.prior.gain**2 * trial.units.contrast)
            used = settings["beta"][early].median()
            warnings.warn(
                f"{type(self).__name__} met tol={self.tol:g} with {int(early.sum())} of {len(u)} "
                f"samples still {float(off[early].max()):.0%} from the minimiser, as its steps "
                f"are too short. In these units beta={float(beta[early].median()):.2g} would suit, "
                f"and it has {float(used):.2g}. If those are near, lower tol or mu; or use "
                "torchtv.reconstruct, which needs no tuning",
                stacklevel=5,
            )
        return met & ~early

    def config(self) -> dict[str, Any]:
        return super().config() | {"beta": self.beta, "tau": self.tau}

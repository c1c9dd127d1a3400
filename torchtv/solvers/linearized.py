"""What FTVCS and IADM share: the linearised data term, its τ, and the paper's stopping rule."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchtv.common.tensors import divide
from torchtv.driver.loop import iterate
from torchtv.driver.policies import Settings, State, StepSizes, StoppingRule
from torchtv.driver.solver import Solver
from torchtv.driver.stopping import RelativeChange
from torchtv.problem.problem import Problem
from torchtv.solvers.admm import ADMM
from torchtv.solvers.primal_dual import PrimalDual
from torchtv.solvers.step_sizes import FixedSteps

_TRIAL_ITERATIONS = 12  # about half of what `reconstruct` takes
_FAR = 0.25  # of the image's variations; FTVCS ends up to 0.2 away in the paper's own experiments
_FLAT = 0.02  # of its brightness, which stands in where it has none
_SUITABLE_BETA = 10.0  # times 1/contrast: the paper's 64, for the contrast of its images


class Linearized(Solver):
    beta: Any
    tau: Any
    trainable = ("mu", "beta", "tau")
    advice = "raise max_iter or tol, or use torchtv.reconstruct, which a large mu does not slow"

    def stopping(self, problem: Problem) -> StoppingRule:
        return RelativeChange(problem)

    @property
    def step_sizes(self) -> StepSizes:
        return FixedSteps(self.beta, None if isinstance(self.tau, str) else self.tau)

    def coefficients(self, problem: Problem, settings: Settings) -> Settings:
        mu, beta, tau = settings["mu"], settings["beta"], settings["tau"]
        return {"beta": beta, "tau": tau, "shift": mu / (beta * tau)}

    def prepare(self, problem: Problem) -> None:
        super().prepare(problem)
        _ = problem.data.gradient_step, problem.data.back_projection

    @torch.no_grad()
    def confirmed(self, problem: Problem, state: State, settings: Settings, met: Tensor) -> Tensor:
        """Short steps also meet the paper's rule. So see whether another method gets further."""
        u, mu, layout = state.image, settings["mu"], problem.layout
        trial, kind = problem.replace(x0=u), PrimalDual if PrimalDual.suits(problem) else ADMM
        judge = kind(tol=0.0, max_iter=_TRIAL_ITERATIONS)
        better = iterate(judge, trial, judge.step_sizes.first(trial, mu, True)).state.image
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

    def diverged(self, problem: Problem, state: State) -> Tensor:
        """Also catches a blow-up that has not overflowed yet."""
        residual, weight = problem.A(state.image) - problem.f, problem.data.relative_weight
        misfit, size = (
            problem.layout.length(x if weight is None else x * weight.sqrt())
            for x in (residual, problem.f)
        )
        return super().diverged(problem, state) | ((misfit > 10 * size) & (size > 0))

    def config(self) -> dict[str, Any]:
        return super().config() | {"beta": self.beta, "tau": self.tau}

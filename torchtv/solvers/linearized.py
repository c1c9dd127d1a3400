"""What FTVCS and IADM share: the linearised u-step, its τ, and the paper's start."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import divide
from torchtv.driver.loop import Outcome, iterate
from torchtv.driver.policies import State, StepSizes, StoppingRule
from torchtv.driver.solver import Number, Solver
from torchtv.driver.stopping import RelativeChange
from torchtv.kernels.sums import Term
from torchtv.problem.problem import Problem
from torchtv.problem.units import units
from torchtv.solvers.primal_dual import PrimalDual
from torchtv.solvers.step_sizes import Given

_TRIAL_ITERATIONS = 12
_FAR = 0.25  # of the image's variations; FTVCS ends up to 0.2 away in the paper's own experiments
_FLAT = 0.02  # of its brightness, which stands in where it has none
_SUITABLE_BETA = 10.0  # times 1/contrast: the paper's 64, for the contrast of its images


def back_projection(problem: Problem) -> Tensor:
    """u⁰ = Aᵀf/‖A‖², unless the caller gave one; the paper's u⁰ = f has the wrong size."""
    if "x0" in problem.per_sample:
        return problem.per_sample["x0"]
    return problem.back_projection / problem.squared_norm


def u_step(
    problem: Problem, u: Tensor, w: list[Term], mu: Tensor, beta: Tensor, tau: Tensor
) -> Tensor:
    """Solve (DᵀD + μ/(βτ) I) u⁺ = Dᵀw + μ/(βτ) (u − τg), where g = Aᵀ(Au − f)."""
    shift = mu / (beta * tau)
    g = problem.data_gradient(u)
    return problem.tv.solve(problem.tv.Dt(w, (shift, u), (-mu / beta, g)), shift)


class Linearized(Solver):
    beta: Any
    tau: Number | None
    trainable = ("mu", "beta", "tau")
    advice = "raise max_iter or tol, or use torchtv.reconstruct, which a large mu does not slow"

    @property
    def stopping(self) -> StoppingRule:
        return RelativeChange()

    @property
    def step_sizes(self) -> StepSizes:
        return Given(self.beta, self.tau)

    def prepare(self, problem: Problem) -> None:
        _ = problem.tv.laplacian(), problem.back_projection

    @torch.no_grad()
    def confirmed(self, problem: Problem, outcome: Outcome) -> Tensor:
        """Short steps also meet the paper's rule. So see whether another method gets further."""
        u, trial = outcome.state.image, copy.copy(problem)
        trial.per_sample = problem.per_sample | {"x0": u}
        judge = PrimalDual(1.0, 0.0, _TRIAL_ITERATIONS)
        better = iterate(judge, trial, {"mu": problem.mu}, None, None, None).state.image
        contrast = units(trial).contrast
        spread = problem.length(better - better.mean(problem.layout.dims, keepdim=True))
        off = divide(problem.length(better - u), spread + _FLAT * problem.length(better))
        early = (
            outcome.converged & (off > _FAR) & (problem.objective(better) < problem.objective(u))
        )
        if early.any():
            beta = _SUITABLE_BETA * problem.mean_weight / (problem.tv.axis_scale * contrast)
            used = outcome.settings["beta"][early].median()
            warnings.warn(
                f"{type(self).__name__} met tol={self.tol:g} with {int(early.sum())} of {len(u)} "
                f"samples still {float(off[early].max()):.0%} from the minimiser, as its steps "
                f"are too short. In these units beta={float(beta[early].median()):.2g} would suit, "
                f"and it has {float(used):.2g}. If those are near, lower tol or mu; or use "
                "torchtv.reconstruct, which needs no tuning",
                stacklevel=5,
            )
        return outcome.converged & ~early

    def diverged(self, problem: Problem, state: State) -> bool:
        """Also catches a blow-up that has not overflowed yet."""
        misfit = problem.length(problem.A(state.image) - problem.f)
        size = problem.length(problem.f)
        return super().diverged(problem, state) or bool(((misfit > 10 * size) & (size > 0)).any())

    def config(self) -> dict[str, Any]:
        return super().config() | {"beta": self.beta, "tau": self.tau}

"""What FTVCS and IADM share: the linearised u-step, its τ, and the paper's start."""

from typing import Any

from torch import Tensor

from torchtv.driver.policies import State, StepSizes, StoppingRule
from torchtv.driver.solver import Number, Solver
from torchtv.driver.stopping import RelativeChange
from torchtv.kernels.sums import Term
from torchtv.problem.problem import Problem
from torchtv.solvers.step_sizes import Given


def back_projection(problem: Problem) -> Tensor:
    """u⁰ = Aᵀf/‖A‖²; the paper's u⁰ = f has the wrong size."""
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

    def diverged(self, problem: Problem, state: State) -> bool:
        """Also catches a blow-up that has not overflowed yet."""
        misfit = problem.length(problem.A(state.image) - problem.f)
        size = problem.length(problem.f)
        return super().diverged(problem, state) or bool(((misfit > 10 * size) & (size > 0)).any())

    def config(self) -> dict[str, Any]:
        return super().config() | {"beta": self.beta, "tau": self.tau}

"""What FTVCS and IADM share: the linearised u-step, its τ, and the paper's start."""

from typing import Any

from torch import Tensor

from torchtv._tensors import is_concrete
from torchtv.driver.algorithm import Settings, State
from torchtv.driver.solver import Number, Solver
from torchtv.problem.problem import Problem

RELATIVE_TAU = 1.9


def back_projection(problem: Problem) -> Tensor:
    """u⁰ = Aᵀf/‖A‖²; the paper's u⁰ = f has the wrong size."""
    return problem.back_projection / problem.squared_norm


def u_step(problem: Problem, u: Tensor, w: Tensor, mu: Tensor, beta: Tensor, tau: Tensor) -> Tensor:
    """Solve (DᵀD + μ/(βτ) I) u⁺ = Dᵀw + μ/(βτ) (u − τg), where g = Aᵀ(Au − f)."""
    shift = mu / (beta * tau)
    g = problem.data_gradient(u)
    return problem.tv.solve(problem.tv.Dt(w) + shift * (u - tau * g), shift)


class Linearized(Solver):
    beta: Any
    tau: Number | None
    trainable = ("mu", "beta", "tau")
    advice = "raise max_iter or tol, or use torchtv.reconstruct, which a large mu does not slow"

    def settings(self, problem: Problem) -> Settings:
        if self.tau is None:
            tau = RELATIVE_TAU / problem.squared_norm
        else:
            tau = problem.layout.per_sample(self.tau, "tau")
        return {"mu": problem.mu, "beta": self._first_beta(problem), "tau": tau}

    def _first_beta(self, problem: Problem) -> Tensor:
        return problem.layout.per_sample(self.beta, "beta")

    def check_convergent(self, problem: Problem, settings: Settings) -> None:
        tau, limit = settings["tau"].detach(), 2 / problem.squared_norm.detach()
        if is_concrete(tau) and (tau >= limit * (1 - 1e-6)).any():
            raise ValueError(
                f"tau must be below 2/‖A‖² = {float(limit.min()):.4g} to converge, got "
                f"{float(tau.max()):.4g}; tau=None chooses {RELATIVE_TAU}/‖A‖²"
            )

    def diverged(self, problem: Problem, state: State) -> bool:
        """Also catches a blow-up that has not overflowed yet."""
        misfit = problem.length(problem.A(state.image) - problem.f)
        size = problem.length(problem.f)
        return super().diverged(problem, state) or bool(((misfit > 10 * size) & (size > 0)).any())

    def config(self) -> dict[str, Any]:
        return super().config() | {"beta": self.beta, "tau": self.tau}

"""The steps that networks share: a start from TV, and a data step of fixed cost."""

from torch import Tensor

from torchtv.automatic.choosing_mu import mu_for_noise
from torchtv.common.tensors import full_precision
from torchtv.driver.loop import iterate
from torchtv.problem.inexact_step import STEPS, solve_rows
from torchtv.problem.problem import Problem
from torchtv.solvers.primal_dual import PrimalDual

LEAST_NOISE = 1e-3  # relative to the image; it keeps ill-conditioned operators stable
_TV_ITERATIONS = 24  # about what `reconstruct` takes
_PRECONDITIONED_STEPS = 4  # what one layer leaves, the next takes up


def tv_solution(problem: Problem, sigma: Tensor) -> Tensor:
    """Nearly `reconstruct`'s image, in a fixed number of steps that can be traced."""
    solver = PrimalDual(tol=0.0, max_iter=_TV_ITERATIONS)
    return iterate(solver, problem, {"mu": mu_for_noise(problem, sigma)}).state.image


def fit(problem: Problem, z: Tensor, damping: Tensor, preconditioned: bool = True) -> Tensor:
    """argmin ‖Au − f‖² + damping · ‖u − z‖², or a few steps towards it."""
    with full_precision(z):
        if problem.data.exact_step is not None:
            return problem.data.exact_step(z, damping)
        residual = problem.f - problem.A(z)
        steps = _PRECONDITIONED_STEPS if preconditioned else STEPS
        return z + solve_rows(problem, residual, damping, steps, 0.0, preconditioned).mapped

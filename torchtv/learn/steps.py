"""The steps that networks share: a start from TV, and a data step of fixed cost."""

from torch import Tensor

from torchtv._tensors import full_precision
from torchtv.automatic.choosing_mu import mu_for_noise
from torchtv.driver.loop import iterate
from torchtv.problem.conjugate_gradients import STEPS, conjugate_gradients
from torchtv.problem.problem import Problem
from torchtv.solvers.primal_dual import PrimalDual

LEAST_NOISE = 1e-3  # relative to the image; it keeps ill-conditioned operators stable
_TV_ITERATIONS = 24  # about what `reconstruct` takes
_PRECONDITIONED_STEPS = 4  # what one layer leaves, the next takes up


def tv_solution(problem: Problem, sigma: Tensor) -> Tensor:
    """Nearly `reconstruct`'s image, in a fixed number of steps that can be traced."""
    problem.mu = mu_for_noise(problem, sigma)
    solver = PrimalDual(1.0, 0.0, _TV_ITERATIONS)
    return iterate(solver, problem, {"mu": problem.mu}, None, None, None).state.image


def fit(problem: Problem, z: Tensor, damping: Tensor, preconditioned: bool = True) -> Tensor:
    """argmin ‖Au − f‖² + damping · ‖u − z‖², or a few steps towards it."""
    with full_precision(z):
        if problem.data_step is not None:
            return problem.data_step(z, damping)
        residual = problem.f - problem.A(z)
        steps = _PRECONDITIONED_STEPS if preconditioned else STEPS
        return z + conjugate_gradients(problem, residual, damping, steps, 0.0, preconditioned)[1]

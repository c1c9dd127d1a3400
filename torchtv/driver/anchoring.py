"""A fixed point for a prior that has no penalty, and so promises none.

Each prox is drawn a little towards the start (after Halpern, 1967). If the prox lengthens no
difference by more than 1/(1 − share), that makes it a contraction. Without it, what A does not see
drifts for as long as a network adds anything to it.
"""

from torch import Tensor

from torchtv.driver.algorithm import Algorithm
from torchtv.problem.problem import Problem

_SHARE = 0.125  # the fixed point is then as far from the start as eight layers would take it


def anchored(solver: Algorithm, problem: Problem) -> Problem:
    """A solver whose constants were all given takes the prox as it is."""
    prior = problem.prior
    if problem.model.regularizer.has_penalty or not solver.automatic or problem.x0 is None:
        return problem
    anchor = prior.L(problem.x0)

    def shrink(field: Tensor, threshold: Tensor) -> Tensor:
        return prior.shrink(field, threshold).lerp(anchor, _SHARE)

    return problem.replace(prior=prior.with_shrinkage(shrink))

"""The one way in: from a caller's arguments to a checked problem and its μ."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, TypedDict

from torch import Tensor

from torchtv.automatic.choosing_mu import Choice, noise_for_mu
from torchtv.automatic.weighing import least_squares_tv, noise_and_mu
from torchtv.common.tensors import Number
from torchtv.driver.algorithm import Algorithm
from torchtv.driver.solution import Solution
from torchtv.operators.centring import Centred
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.inputs import without_offset
from torchtv.problem.model import Model, check_mu, is_exact
from torchtv.problem.problem import Problem, mean_phase, whitened

Mu = Number | Literal["auto"] | None


class Inputs(TypedDict, total=False):
    """What every solver and network takes beside f and A."""

    mu: Mu
    noise: Number | None
    weight: Tensor | None
    data_weight: Tensor | None
    x0: Tensor | None
    offset: bool


class Posed(NamedTuple):
    problem: Problem
    choice: Choice
    #: If the readings have an offset: what was taken off them, and the operator for the rest.
    centring: tuple[Tensor, Centred] | None = None
    #: Whether the caller gave μ.
    is_given: bool = False

    @property
    def sigma(self) -> Tensor:
        """The noise, for a caller that asked for it alone."""
        assert self.choice.noise is not None
        return self.choice.noise

    def described(self, solution: Solution) -> Solution:
        """With what was found of the data."""
        choice, batch, offset = self.choice, self.problem.layout.batch, None
        if self.centring is not None:
            mean, centred = self.centring
            offset = mean - centred.mean(centred.inner(solution.image))
            offset = offset.flatten(centred.dims[0])[..., 0]
        noise, share = (
            None if x is None else x.reshape(batch) for x in (choice.noise, choice.explained)
        )
        return replace(
            solution, noise=noise, noise_model=choice.model, explained=share, offset=offset
        )


def pose(
    f: Tensor,
    A: OperatorLike,
    model: Model,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    weight: Tensor | None = None,
    data_weight: Tensor | None = None,
    x0: Tensor | None = None,
    offset: bool = False,
    judge: Callable[[], Algorithm] | None = None,
    noise_only: bool = False,
) -> Posed:
    """A given μ is used exactly. Otherwise μ follows from the noise, as given or as estimated.

    Args:
        judge: makes what tries values of μ, for a data term that has no noise to estimate.
        noise_only: the caller sets its steps by the noise. A μ then stands for the noise at which
            TV would get it.
    """
    if mu is not None and noise is not None:
        raise ValueError(f"give mu or noise, not both: got mu={mu} and noise={noise}")
    if isinstance(mu, str) and mu != "auto":
        raise ValueError(f'mu must be a number, a tensor or "auto", got {mu!r}')
    given, centring = None if isinstance(mu, str) else mu, None
    check_mu(1.0 if given is None else given)
    if offset:
        if model.fidelity != "l2":
            raise ValueError(f'offset=True needs fidelity="l2", got {model.fidelity!r}')
        f, A, mean = without_offset(f, A, data_weight)
        centring = mean, A
    exact = is_exact(given) and not noise_only
    problem = Problem(f, A, model, weight=weight, data_weight=data_weight, x0=x0, exact=exact)
    if given is not None or problem.is_empty:
        values, sigma = (
            problem.layout.per_sample(1.0 if exact or given is None else given, "mu"),
            None,
        )
        if noise_only and not problem.is_empty:
            sigma = noise_for_mu(least_squares_tv(problem), values)
        return Posed(problem, Choice(sigma, values), centring, given is not None)
    judged = _for_the_noise(problem) if noise_only and noise is None else problem
    judged = least_squares_tv(judged) if noise_only else judged
    choice = noise_and_mu(judged, noise, mu is not None, judge)
    if choice.weight is not None and not noise_only and problem.prior.is_pointwise:
        problem = problem.weighted(choice.weight)
    return Posed(problem, choice, centring)


def _for_the_noise(problem: Problem) -> Problem:
    """Neither the caller's start nor a constant phase should bear on the estimate."""
    plain, layout = whitened(problem), problem.layout
    if not layout.complex:
        return plain.replace(x0=None)
    f = layout.unpack_measurements(plain.f * mean_phase(plain).conj())
    return plain.with_data(f, plain.A.operator, None)

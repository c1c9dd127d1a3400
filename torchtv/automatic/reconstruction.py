"""`reconstruct`: choose μ, the method, the penalties and when to stop."""

import math
from dataclasses import replace
from typing import Any, Literal, Unpack

from torch import Tensor

from torchtv._checks import check_options
from torchtv._signatures import with_options_of
from torchtv.automatic.choosing_mu import mu_by_holding_out, mu_for_noise, mu_for_outliers
from torchtv.automatic.noise import QUICK, THOROUGH, cross_validate, stated_noise
from torchtv.driver.solution import Solution, WarmStart
from torchtv.driver.solver import ModelOptions, Number, RunOptions, Solver
from torchtv.driver.stopping import DEFAULT_TOL
from torchtv.problem.inputs import solving
from torchtv.problem.model import Bounds, Fidelity, Model
from torchtv.problem.problem import Problem
from torchtv.regularizers.tv import TV
from torchtv.solvers.admm import ADMM
from torchtv.solvers.primal_dual import PrimalDual

_SMALL_IMAGE = 64 * 64


Mu = Number | Literal["auto"] | None


class SolveOptions(ModelOptions, RunOptions, total=False):
    weight: Tensor | None
    tol: float | None
    max_iter: int


def plan(
    f: Tensor,
    A: Any,
    mu: Mu,
    noise: Number | None,
    *,
    weight: Tensor | None = None,
    tv: TV | None = None,
    bounds: Bounds | None = None,
    fidelity: Fidelity = "l2",
    tol: float | None = None,
    max_iter: int = 5000,
    **run: Unpack[RunOptions],
) -> tuple[Solver, Problem, RunOptions]:
    check_options(run, ["mu", "noise", *SolveOptions.__annotations__])
    if mu is not None and noise is not None:
        raise ValueError(f"give mu or noise, not both: got mu={mu} and noise={noise}")
    if isinstance(mu, str) and mu != "auto":
        raise ValueError(f'mu must be a number, a tensor or "auto", got {mu!r}')
    if noise is not None and fidelity == "l1":
        raise ValueError('noise describes Gaussian noise; with fidelity="l1" give mu or nothing')
    given = mu is not None and not isinstance(mu, str)

    def solve_part(part: Tensor, rest: Any, mu: Tensor, state: WarmStart | None) -> Solution:
        solver = ADMM(tol=DEFAULT_TOL, max_iter=200, tv=tv, bounds=bounds, fidelity=fidelity)
        return solver.solve(part, rest, mu=mu, weight=weight, state=state)

    model = Model(TV() if tv is None else tv, bounds, fidelity)
    problem = Problem(f, A, model, mu if given else 1.0, weight)
    if problem.is_empty:
        return ADMM(), problem, {}
    if fidelity == "l1" and not given:
        problem.mu = (
            mu_for_outliers(problem) if mu is None else mu_by_holding_out(problem, solve_part)
        )
    elif not given:
        problem.per_sample["noise"], problem.mu = _noise_and_mu(problem, noise, mu is not None)
    if tol is None:  # the errors of a small image average out less, and precision costs little
        tol = DEFAULT_TOL * min(max(math.prod(problem.layout.shape) / _SMALL_IMAGE, 0.05), 1.0)
    if fidelity == "l1":  # its multiplier is confined to a box, which no B but a diagonal respects
        return ADMM(tol=tol, max_iter=max_iter), problem, run
    return PrimalDual(1.0, tol, max_iter), problem, run


@with_options_of(plan, Solver.solve)
def reconstruct(
    f: Tensor,
    A: Any,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    **options: Unpack[SolveOptions],
) -> Tensor:
    """Minimise Σᵢ‖Dᵢu‖ + (μ/2)‖Au − f‖² by the fastest method for this A.

    Maps measurements `(..., m)` to images `(..., H, W)`; leading dimensions are independent
    problems. With neither `mu` nor `noise`, both are chosen by generalised cross-validation;
    only random projections and masks, which hide noise, are taken as nearly noise-free.

    Args:
        f: the measurements.
        A: a torchtv operator or a DeepInverse `LinearPhysics`.
        mu: the weight of the data, one number or one per sample. `math.inf` imposes Au = f, and
            "auto" cross-validates more thoroughly, and for any A, at the cost of up to six solves.
        noise: the noise's standard deviation in the units of `f`, from which μ follows.
        tv: a `TV`, for anisotropy, boundaries, colour coupling and axis weights.
        weight: a non-negative TV weight per pixel.
        bounds: `(lower, upper)` for the image, with None for no bound.
        fidelity: "l1" makes the data term μ‖Au − f‖₁, for impulsive noise.
        tol, max_iter: the stopping rule; the default `tol` aims at an error well under 1%.
        x0, state, history, callback, progress, compile: as in `ADMM.solve`.

    >>> A = operators.PartialDCT((64, 64), ratio=0.4)
    >>> x = torchtv.phantom(64)
    >>> f = A(x) + 0.01 * torch.randn(1638)
    >>> bool(torchtv.psnr(torchtv.reconstruct(f, A, noise=0.01), x) > 30)
    True
    """
    with solving(f):
        solver, problem, run = plan(f, A, mu, noise, **options)
        return solver.image_for(problem, **run)


@with_options_of(reconstruct)
def solve(
    f: Tensor,
    A: Any,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """As `reconstruct`, but return the whole `Solution`, with the noise and μ that it used.

    >>> A = operators.PartialDCT((32, 32))
    >>> solution = torchtv.solve(A(torch.rand(2, 32, 32)), A, noise=0.01)
    >>> solution.converged, solution.mu.shape
    (tensor([True, True]), torch.Size([2]))
    """
    with solving(f):
        solver, problem, run = plan(f, A, mu, noise, **options)
        solution, sigma = solver.solve_problem(problem, **run), problem.per_sample.get("noise")
    return replace(solution, noise=None if sigma is None else sigma.reshape(problem.layout.batch))


def _noise_and_mu(problem: Problem, noise: Number | None, auto: bool) -> tuple[Tensor, Tensor]:
    if auto or (noise is None and problem.operator.exposes_noise(problem.example)):
        return cross_validate(problem, THOROUGH if auto else QUICK)
    sigma = stated_noise(problem, noise)
    return sigma, mu_for_noise(problem, sigma)

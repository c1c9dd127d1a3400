"""`reconstruct`: choose μ, the method, the penalties and when to stop."""

import math
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchtv.automatic.posing import Inputs, Mu, Posed, pose
from torchtv.automatic.weighing import tv_start
from torchtv.common.checks import check_count, check_options, check_positive
from torchtv.common.tensors import Number, is_tracked
from torchtv.driver.algorithm import Algorithm
from torchtv.driver.primal_dual import PrimalDual
from torchtv.driver.running import RunOptions, check_start, image_of, solution_of
from torchtv.driver.solution import Solution, WarmStart
from torchtv.driver.stopping import DEFAULT_TOL
from torchtv.problem.inputs import one_call
from torchtv.problem.model import PLAIN_TV, Bounds, FidelityName, Model
from torchtv.problem.problem import Problem, whitened
from torchtv.regularizers.base import Regularizer
from torchtv.solvers.admm import ADMM
from torchtv.solvers.base import TRIAL_ITERATIONS
from torchtv.solvers.denoiser import Denoiser

_SMALL_IMAGE = 64 * 64  # the smallest on which the stopping rule was fitted


class SolveOptions(RunOptions, total=False):
    regularizer: Regularizer | None
    weight: Tensor | None
    data_weight: Tensor | None
    bounds: Bounds | None
    fidelity: FidelityName
    offset: bool
    tol: float | None
    max_iter: int
    x0: Tensor | None


class Plan(NamedTuple):
    solver: Algorithm
    problem: Problem
    mu: Tensor
    run: RunOptions
    posed: Posed


def plan(
    f: Tensor,
    A: Any,
    mu: Mu,
    noise: Number | None,
    *,
    weight: Tensor | None = None,
    data_weight: Tensor | None = None,
    regularizer: Regularizer | None = None,
    bounds: Bounds | None = None,
    fidelity: FidelityName = "l2",
    tol: float | None = None,
    max_iter: int = 5000,
    x0: Tensor | None = None,
    offset: bool = False,
    **run: Unpack[RunOptions],
) -> Plan:
    check_options(run, ["mu", "noise", *SolveOptions.__annotations__])
    check_start(x0, run)
    check_positive(tol or 0.0, "tol", or_zero=True)
    check_count(max_iter, "max_iter")
    model = Model(PLAIN_TV if regularizer is None else regularizer, bounds, fidelity)
    inputs: Inputs = {"weight": weight, "data_weight": data_weight, "x0": x0, "offset": offset}
    posed = pose(f, A, model, **inputs | {"mu": mu, "noise": noise}, judge=_judge)
    problem, chosen, head_start = posed.problem, posed.choice.mu, posed.choice.state
    if tol is None:  # the errors of a small image average out less, and precision costs little
        tol = DEFAULT_TOL * min(max(math.prod(problem.layout.shape) / _SMALL_IMAGE, 0.05), 1.0)
    if tol and _prefers_whitening(problem):
        problem = whitened(problem)
    kind: type[Algorithm] = ADMM
    # An iteration of `Denoiser` is 24 steps, which is no unit for a caller to count in.
    if tol and not problem.is_empty and Denoiser.suits(problem):
        kind = Denoiser
    elif problem.is_empty or _prefers_primal_dual(problem):
        kind = PrimalDual
        # Gradients need the whole way, and the estimate's iterates have none.
        is_free = x0 is None and run.get("state") is None and not is_tracked(chosen, problem.weight)
        if tol and is_free and head_start is not None:
            run["state"] = WarmStart(head_start, None)
    elif tol and x0 is None and run.get("state") is None and not problem.prior.denoises_cheaply:
        with torch.no_grad():
            start = tv_start(problem, chosen)
        problem = problem.replace(x0=start)
    return Plan(kind(tol=tol, max_iter=max_iter), problem, chosen, run, posed)


def _judge() -> Algorithm:
    return ADMM(tol=DEFAULT_TOL, max_iter=TRIAL_ITERATIONS)


def _prefers_whitening(problem: Problem) -> bool:
    """Then the primal-dual method takes it. A trained weight of 0 would lose its gradient."""
    weight = problem.data.fidelity.weight
    if weight is None or is_tracked(weight) or problem.is_empty:
        return False
    return problem.data.fidelity.quadratic and problem.data.exact_step is None


def _prefers_primal_dual(problem: Problem) -> bool:
    """It takes several steps of the prior for each use of A, and ADMM the other way round."""
    return PrimalDual.suits(problem) and (
        problem.prior.denoises_cheaply or problem.data.exact_step is None
    )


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
        regularizer: the prior, by default `TV()`.
        weight: a non-negative weight of the prior per pixel.
        data_weight: a non-negative weight w per measurement: (μ/2) Σ wᵢ (Au − f)ᵢ². `noise` is
            then that of a measurement with weight 1.
        bounds: `(lower, upper)` for the image, with None for no bound.
        fidelity: "l1" makes the data term μ‖Au − f‖₁, for impulsive noise, and "poisson"
            μ Σ (Au − f log Au), for counts.
        offset: fit an unknown constant b in the readings too, f ≈ Au + b, one for each image.
        tol, max_iter: the stopping rule; the default `tol` aims at an error well under 1%.
        x0, state, history, callback, progress, compile: as in `ADMM.solve`.

    >>> A = operators.PartialDCT((64, 64), ratio=0.4)
    >>> x = torchtv.phantom(64)
    >>> f = A(x) + 0.01 * torch.randn(1638)
    >>> bool(torchtv.psnr(torchtv.reconstruct(f, A, noise=0.01), x) > 30)
    True
    """
    with one_call(f):
        solver, problem, chosen, run, _ = plan(f, A, mu, noise, **options)
        return image_of(solver, problem, chosen, **run)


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
    with one_call(f):
        solver, problem, chosen, run, posed = plan(f, A, mu, noise, **options)
        return posed.described(solution_of(solver, problem, chosen, **run))

"""`reconstruct`: choose μ, the method, the penalties and when to stop."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchtv.automatic.posing import Inputs, Mu, Needs, Posed, pose
from torchtv.automatic.weighing import tv_start
from torchtv.common.checks import check_count, check_options, check_positive
from torchtv.common.devices import may_wait
from torchtv.common.tensors import Number, is_tracked
from torchtv.driver.algorithm import Algorithm
from torchtv.driver.primal_dual import PrimalDual
from torchtv.driver.running import RunOptions, check_start, image_of, solution_of
from torchtv.driver.solution import Solution, WarmStart
from torchtv.driver.stopping import DEFAULT_TOL, default_tol
from torchtv.operators.base import Operator
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.inputs import one_call
from torchtv.problem.model import PLAIN_TV, Bounds, FidelityName, Model
from torchtv.problem.problem import Problem, whitened
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.video import shows_motion, video_tv
from torchtv.solvers.admm import ADMM
from torchtv.solvers.base import TRIAL_ITERATIONS
from torchtv.solvers.denoiser import Denoiser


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
    A: OperatorLike,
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
    posed = pose(
        f, A, model, Needs(_judge, no_search=tol == 0), **inputs | {"mu": mu, "noise": noise}
    )
    problem, chosen, head_start = posed.problem, posed.choice.mu, posed.choice.state
    tol = default_tol(problem.layout.shape) if tol is None else tol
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
    A: OperatorLike,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    **options: Unpack[SolveOptions],
) -> Tensor:
    """Minimise Σᵢ‖Dᵢu‖ + (μ/2)‖Au − f‖² by the fastest method for this A.

    Maps measurements `(..., m)` to images `(..., H, W)`; leading dimensions are independent
    problems. With neither `mu` nor `noise`, both are chosen by generalised cross-validation, and
    the usual slips of a bench are undone, with a `FitWarning`.

    Args:
        f: the measurements.
        A: a torchtv operator or a DeepInverse `LinearPhysics`.
        mu: the weight of the data, one number or one per sample. `math.inf` imposes Au = f, and
            "auto" cross-validates more thoroughly, at the cost of up to six solves.
        noise: the noise's standard deviation in the units of `f`, from which μ follows.
        regularizer: the prior, by default `TV()`; for a film with no `mu`, `video_tv`.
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
        if _is_bare_film(A, mu, options):
            return solve(f, A, mu=mu, noise=noise, **options).image
        solver, problem, chosen, run, posed = plan(f, A, mu, noise, **options)
        if posed.is_mixed:
            return posed.stacked(
                [reconstruct(f, A, mu=mu, **options | own) for f, A, own in posed.samples()]
            )
        return posed.cropped(image_of(solver, problem, chosen, **run))


def solve(
    f: Tensor,
    A: OperatorLike,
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
        if isinstance(A, Operator) and _is_bare_film(A, mu, options):
            return _film(f, A, mu, noise, options)
        solver, problem, chosen, run, posed = plan(f, A, mu, noise, **options)
        if posed.is_mixed:
            return posed.joined(
                [solve(f, A, mu=mu, **options | own) for f, A, own in posed.samples()]
            )
        return posed.described(solution_of(solver, problem, chosen, **run))


def _is_bare_film(A: OperatorLike, mu: Mu, options: SolveOptions) -> bool:
    """A given μ belongs to the model that it was given for, which is plain TV."""
    is_film = isinstance(A, Operator) and A.traits.is_film and len(A.shape) == 3
    return is_film and options.get("regularizer") is None and (mu is None or isinstance(mu, str))


def _film(f: Tensor, A: Operator, mu: Mu, noise: Number | None, options: SolveOptions) -> Solution:
    """A first pass shows how fast each film moves, and so how much its time should count."""
    first: SolveOptions = options | {"regularizer": video_tv()}
    solver, problem, chosen, _, posed = plan(f, A, mu, noise, **first)
    alone = problem.layout.samples == 1
    if (
        not (may_wait(problem.f) and shows_motion(A.shape) and (alone or A.shared))
        or problem.is_empty
    ):
        return solve(f, A, mu=mu, noise=noise, **first)
    if not alone:
        levels = [None] * problem.layout.samples if noise is None else posed.sigma.flatten()
        parts = zip(posed.samples(), levels)
        return posed.joined(
            [solve(f, A, mu=mu, noise=x, **options | own) for (f, A, own), x in parts]
        )
    with torch.no_grad():
        rough = image_of(solver, problem, chosen)
    return solve(f, A, mu=mu, noise=noise, **options | {"regularizer": video_tv(rough)})

"""The public face that all solvers share."""

import inspect
from typing import Any, TypedDict

from torch import Tensor

from torchtv.common.checks import check_count, check_positive
from torchtv.common.signatures import listing_options
from torchtv.common.tensors import register
from torchtv.driver.algorithm import Algorithm
from torchtv.driver.monitor import Callback
from torchtv.driver.policies import Settings, StepSizes
from torchtv.driver.running import image_of, solution_of
from torchtv.driver.solution import Solution, WarmStart
from torchtv.fidelities import FIDELITIES, Exact
from torchtv.problem.inputs import solving
from torchtv.problem.model import (
    Bounds,
    FidelityName,
    Model,
    check_mu,
    chosen_regularizer,
    is_exact,
)
from torchtv.problem.problem import Problem
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.tv import TV

Number = float | Tensor


class ModelOptions(TypedDict, total=False):
    tv: Regularizer | None
    regularizer: Regularizer | None
    bounds: Bounds | None
    fidelity: FidelityName


class Solver(Algorithm):
    """An algorithm with its parameters: call it for an image, or `solve` for a `Solution`.

    A subclass writes `init(problem)` and `step(problem, state, mu, ...)`, and `settings(problem)`
    if its step takes more than μ. It then has batches, a stopping rule, histories and warm starts,
    and works in `Unrolled`, which trains the step's arguments, and in `Implicit`.

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample.
        tol: a sample stops when it seems this near its limit, relative to its variations; 0 runs
            exactly `max_iter` iterations.
        max_iter: the most iterations.
        regularizer: the prior, by default `TV()`; `tv` is another name for it.
        bounds, fidelity: refused, unless the class sets `handles_constraints`.

    >>> isinstance(torchtv.IADM(), torchtv.Solver)
    True
    """

    mu: Number
    #: Whether its step heeds `problem.model.bounds`, and data terms that have no gradient.
    handles_constraints = False
    #: Whether it carries a regulariser's further unknowns, as TGV has them.
    handles_unknowns = False

    def __init__(
        self,
        mu: Number = 500.0,
        *,
        tol: float = 1e-3,
        max_iter: int = 5000,
        tv: Regularizer | None = None,
        regularizer: Regularizer | None = None,
        bounds: Bounds | None = None,
        fidelity: FidelityName = "l2",
    ) -> None:
        super().__init__()
        check_mu(mu)
        check_positive(tol, "tol", or_zero=True)
        check_count(max_iter, "max_iter")
        default = TV() if tv is None and regularizer is None else None
        self._take(Model(chosen_regularizer(tv, default or regularizer), bounds, fidelity))
        self.tol, self.max_iter = float(tol), int(max_iter)
        self._keep("mu", mu)
        self._check_model(mu)

    def settings(self, problem: Problem) -> dict[str, Any]:
        """The step's arguments beside μ: positive numbers, or tensors with one per sample."""
        return {}

    def forward(
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """Reconstruct images `(..., H, W)` from their measurements; see `solve`."""
        with solving(f):
            return image_of(self, *self.problem(f, A, mu, weight, data_weight, x0))

    @listing_options
    def solve(
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
        state: WarmStart | None = None,
        history: bool = False,
        callback: Callback | None = None,
        progress: bool = False,
        compile: bool = False,
    ) -> Solution:
        """Reconstruct, and report how it went.

        Args:
            f: measurements; leading dimensions are independent problems.
            A: a torchtv operator or a DeepInverse `LinearPhysics`.
            mu: replaces the solver's μ for this call; one number, or one per sample.
            weight: a non-negative weight of the prior per pixel, broadcast against the images.
            data_weight: a non-negative weight per measurement, broadcast against `f`.
            x0: the images to start from; gradients reach them.
            state: the `.state` of an earlier solution, to start from.
            history: record the objective, change and time of every iteration.
            callback: called as `callback(iteration, image)` after every iteration.
            progress: show a progress bar.
            compile: run the step under `torch.compile`, for long jobs; the gain depends on A.
        """
        with solving(f):
            return solution_of(
                self,
                *self.problem(f, A, mu, weight, data_weight, x0),
                state=state,
                history=history,
                callback=callback,
                progress=progress,
                compile=compile,
            )

    def problem(
        self, f: Tensor, A: Any, mu: Number | None, weight: Any, data_weight: Any, x0: Any
    ) -> tuple[Problem, Tensor]:
        """The checked input, and μ for each sample."""
        mu = self.mu if mu is None else mu
        self._check_model(mu)
        return problem_and_mu(f, A, self.model, mu, weight=weight, data_weight=data_weight, x0=x0)

    @property
    def model(self) -> Model:
        return Model(self.regularizer, self.bounds, self.fidelity)

    @property
    def step_sizes(self) -> StepSizes:
        return _OwnSettings(self)

    @property
    def trainable(self) -> tuple[str, ...]:
        """The settings that `Unrolled` can train; none if the step cannot be differentiated."""
        arguments = list(inspect.signature(self.step).parameters.values())[2:]
        names = [x.name for x in arguments if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
        return tuple(dict.fromkeys(["mu", *names]))

    def config(self) -> dict[str, Any]:
        """The constructor's arguments, apart from those of the model."""
        return {"mu": self.mu, "tol": self.tol, "max_iter": self.max_iter}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config().items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: x for name, x in state.items() if name != "model"})
        if "model" in state:  # as in released pickles
            old = vars(state["model"])
            self._take(Model(old["tv"], old["bounds"], old["fidelity"]))

    def _take(self, model: Model) -> None:
        self.regularizer, self.bounds, self.fidelity = (
            model.regularizer,
            model.bounds,
            model.fidelity,
        )

    def _keep(self, name: str, value: Any) -> None:
        """Store a parameter so that a tensor follows `.to()` and an `nn.Parameter` trains."""
        if value is not None and not is_exact(value if name == "mu" else None):
            check_positive(value, name)
        if isinstance(value, Tensor):
            register(self, name, value)
        else:
            setattr(self, name, None if value is None else float(value))

    def _check_model(self, mu: Number) -> None:
        fidelity = Exact if is_exact(mu) else FIDELITIES[self.fidelity]
        lacking = {
            "bounds": self.bounds is not None and not self.handles_constraints,
            fidelity.request: not (fidelity.quadratic or self.handles_constraints),
            "TGV": self.regularizer.has_unknowns and not self.handles_unknowns,
        }
        for feature, lacks in lacking.items():
            if lacks:
                raise ValueError(
                    f"{type(self).__name__} cannot handle {feature}; use ADMM or reconstruct"
                )


def problem_and_mu(f: Any, A: Any, model: Model, mu: Any, **inputs: Any) -> tuple[Problem, Tensor]:
    """A problem and its μ per sample, which is 1 under the constraint that `math.inf` asks for."""
    check_mu(mu)
    problem = Problem(f, A, model, exact=is_exact(mu), **inputs)
    return problem, problem.layout.per_sample(1.0 if is_exact(mu) else mu, "mu")


class _OwnSettings(StepSizes):
    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def first(self, problem: Problem, mu: Tensor, to_tolerance: bool) -> Settings:
        layout, own = problem.layout, self.solver.settings(problem)
        if missing := [x for x in self.solver.trainable if x != "mu" and x not in own]:
            raise NotImplementedError(
                f"{type(self.solver).__name__} must define settings(problem), with a value for "
                f"{' and '.join(missing)}"
            )
        return {"mu": mu} | {
            name: x if getattr(x, "shape", None) == mu.shape else layout.per_sample(x, name)
            for name, x in own.items()
        }

"""What every solver is."""

import inspect
import sys
from typing import Any, TypedDict, Unpack

from torch import Tensor, nn

from torchtv.common.checks import check_count, check_positive
from torchtv.common.tensors import register
from torchtv.driver.loop import Run, Settings, Stages, State
from torchtv.driver.running import RunOptions, image_of, solution_of
from torchtv.driver.solution import Solution
from torchtv.driver.stopping import distance_to_limit
from torchtv.fidelities import FIDELITIES, Exact
from torchtv.problem.inputs import one_call
from torchtv.problem.model import (
    Bounds,
    FidelityName,
    Model,
    check_mu,
    is_exact,
)
from torchtv.problem.problem import Problem, problem_and_mu
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.tv import TV

Number = float | Tensor


class ModelOptions(TypedDict, total=False):
    regularizer: Regularizer | None
    bounds: Bounds | None
    fidelity: FidelityName


def every(period: int, first: int | None = None) -> range:
    return range(first or period, sys.maxsize, period)


class Solver(nn.Module):
    """An algorithm with its parameters: call it for an image, or `solve` for a `Solution`.

    A subclass writes `init(problem)` and `step(problem, state, mu, ...)`, and `settings(problem)`
    if its step takes more than μ. It then has batches, a stopping rule, histories and warm starts,
    and works in `Unrolled`, which trains the step's arguments, and in `Implicit`. The other
    methods have defaults.

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample.
        tol: a sample stops when it seems this near its limit, relative to its variations; 0 runs
            exactly `max_iter` iterations.
        max_iter: the most iterations.
        regularizer: the prior, by default `TV()`.
        bounds, fidelity: refused, unless the class sets `handles_constraints`.

    >>> isinstance(torchtv.IADM(), torchtv.Solver)
    True
    """

    mu: Number
    #: Whether its step heeds `problem.model.bounds`, and data terms that have no gradient.
    handles_constraints = False
    #: Whether it carries a regulariser's further unknowns, as TGV has them.
    handles_unknowns = False
    #: The settings that `Unrolled` can train: by default the step's arguments.
    trainable: tuple[str, ...] = ("mu",)
    #: The iterations after which `change` is asked.
    reviews = every(10)
    #: Whether `change` or `adapt` reads `run.previous`, which stays in memory during the step.
    looks_back = True
    #: True if it may run in inference mode, on any part of a batch. It is not inherited.
    self_contained = False
    #: What to try when `max_iter` is not enough.
    advice = "raise max_iter or tol"

    def __init__(
        self,
        mu: Number = 500.0,
        *,
        tol: float = 1e-3,
        max_iter: int = 5000,
        regularizer: Regularizer | None = None,
        bounds: Bounds | None = None,
        fidelity: FidelityName = "l2",
    ) -> None:
        super().__init__()
        check_mu(mu)
        check_positive(tol, "tol", or_zero=True)
        check_count(max_iter, "max_iter")
        self._take(Model(TV() if regularizer is None else regularizer, bounds, fidelity))
        self.tol, self.max_iter = float(tol), int(max_iter)
        self._keep("mu", mu)
        self._check_model(mu)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.self_contained = vars(cls).get("self_contained", False)
        if cls.trainable and "trainable" not in vars(cls):
            arguments = list(inspect.signature(cls.step).parameters.values())[3:]
            names = [x.name for x in arguments if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
            inherited = cls.trainable if len(names) < len(arguments) else ("mu",)
            cls.trainable = tuple(dict.fromkeys([*inherited, *names]))

    def settings(self, problem: Problem) -> Settings:
        """The step's arguments beside μ.

        Each is a number, a tensor with one per sample, or a function from the step's index to a
        number.
        """
        return {}

    def init(self, problem: Problem) -> State:
        """The first state: a named tuple of tensors, whose first field is `image`."""
        raise NotImplementedError(f"{type(self).__name__} must define init(problem)")

    def step(self, problem: Problem, state: State, *args: Any, **settings: Any) -> State:
        """The next state. It must not change its input, or read a value on the host."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state, mu)")

    def fused_step(self, problem: Problem, *args: Any, **settings: Any) -> Stages | None:
        """A faster twin of `step`, if there is one."""
        return None

    def change(self, problem: Problem, state: State, run: Run) -> Tensor:
        """What `tol` is compared with, for each sample: by default the distance still to go."""
        return distance_to_limit(problem, state.image, run.iteration, self.reviews.step)

    def adapt(self, problem: Problem, state: State, run: Run) -> Settings:
        """Values to use in place of some settings, from the next step on.

        Return `run.adapted` to change nothing. Entries whose names start with an underscore are
        only remembered there.
        """
        return run.adapted

    def resume(self, problem: Problem, state: State) -> State:
        """A warm start, with whatever it derived from an earlier f or A derived again."""
        return state

    def confirm(self, problem: Problem, u: Tensor, settings: Settings, met: Tensor) -> Tensor:
        """A last look at the images: which of the samples that `met` `tol` have converged."""
        return met

    def forward(
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        noise: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """Reconstruct images `(..., H, W)` from their measurements; see `solve`."""
        with one_call(f):
            return image_of(
                self, *self.problem(f, A, mu, noise, weight=weight, data_weight=data_weight, x0=x0)
            )

    def solve(
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        noise: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
        **options: Unpack[RunOptions],
    ) -> Solution:
        """Reconstruct, and report how it went.

        Args:
            f: measurements; leading dimensions are independent problems.
            A: a torchtv operator or a DeepInverse `LinearPhysics`.
            mu: replaces the solver's μ for this call; one number, or one per sample.
            noise: with `automatic=True`, its standard deviation; by default as in `reconstruct`.
            weight: a non-negative weight of the prior per pixel, broadcast against the images.
            data_weight: a non-negative weight per measurement, broadcast against `f`.
            x0: the images to start from; gradients reach them.
            state: the `.state` of an earlier solution, to start from.
            history: record the objective, change and time of every iteration.
            callback: called as `callback(iteration, image)` after every iteration.
            progress: show a progress bar.
            compile: run the step under `torch.compile`, for long jobs; the gain depends on A.
        """
        with one_call(f):
            return solution_of(
                self,
                *self.problem(f, A, mu, noise, weight=weight, data_weight=data_weight, x0=x0),
                **options,
            )

    def problem(self, f: Tensor, A: Any, mu: Any, noise: Any = None, **inputs: Any) -> Any:
        """The checked input, and μ for each sample."""
        if noise is not None:
            raise ValueError(
                f"this {type(self).__name__} takes mu; noise needs IADM or FTVCS with "
                "automatic=True, Unrolled with automatic=True, or torchtv.reconstruct"
            )
        mu = self.mu if mu is None else mu
        self._check_model(mu)
        return problem_and_mu(f, A, self.model, mu, **inputs)

    @property
    def model(self) -> Model:
        return Model(self.regularizer, self.bounds, self.fidelity)

    def config(self) -> dict[str, Any]:
        """The constructor's arguments, apart from those of the model."""
        return {"mu": self.mu, "tol": self.tol, "max_iter": self.max_iter}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config().items())

    def _take(self, model: Model) -> None:
        self.regularizer = model.regularizer
        self.bounds, self.fidelity = model.bounds, model.fidelity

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

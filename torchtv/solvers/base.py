"""What every solver is."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self, Unpack

from torch import Tensor

from torchtv.automatic.posing import Inputs, Mu, Needs, Posed, pose
from torchtv.automatic.weighing import tv_start
from torchtv.common.checks import check_count, check_positive
from torchtv.common.records import KEY, Entries, Record, Recorded, check_same, encoded
from torchtv.common.tensors import Number, register
from torchtv.driver.algorithm import Algorithm
from torchtv.driver.running import RunOptions, check_start, image_of, solution_of
from torchtv.driver.solution import Solution
from torchtv.driver.stopping import DEFAULT_TOL
from torchtv.fidelities import FIDELITIES, Exact
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.inputs import one_call
from torchtv.problem.model import Bounds, FidelityName, Model, check_mu, is_exact
from torchtv.problem.problem import Problem
from torchtv.regularizers.base import Regularizer, built_in, described
from torchtv.regularizers.tv import TV

_START_ITERATIONS = 20  # of TV before a denoiser, about as many as `reconstruct` takes
TRIAL_ITERATIONS = 200  # for each value of μ that is tried; a rough image tells as much


class Solver(Algorithm, Recorded):
    """An algorithm with its parameters: call it for an image, or `solve` for a `Solution`.

    A subclass writes `init(problem)` and `step(problem, state, mu, ...)`, and `settings(problem)`
    if its step takes more than μ. It then has batches, a stopping rule, histories and warm starts,
    and works in `Unrolled`, which trains the step's arguments, and in `Implicit`. The other
    methods have defaults.

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample. By default it
            follows from the noise, as in `reconstruct`.
        tol: a sample stops when it seems this near its limit, relative to its variations; 0 runs
            exactly `max_iter` iterations.
        max_iter: the most iterations.
        automatic: False puts the paper's constants in the place of what is left out.
        regularizer: the prior, by default `TV()`.
        bounds, fidelity: refused, unless the class sets `handles_constraints`.

    >>> isinstance(torchtv.IADM(), torchtv.Solver)
    True
    """

    mu: Number | None
    #: Whether its step heeds `problem.model.bounds`, and data terms that have no gradient.
    handles_constraints = False
    #: Whether it carries a regulariser's further unknowns, as TGV has them.
    handles_unknowns = False
    #: The settings that `Unrolled` can train: by default the step's arguments.
    trainable: tuple[str, ...] = ("mu",)
    _has_metric = False
    #: The paper's values for what otherwise comes from the data.
    _constants: ClassVar[Mapping[str, object]] = {"mu": 500.0}

    def __init__(
        self,
        mu: Number | None = None,
        *,
        tol: float | None = 1e-3,
        max_iter: int = 5000,
        automatic: bool | None = None,
        regularizer: Regularizer | None = None,
        bounds: Bounds | None = None,
        fidelity: FidelityName = "l2",
    ) -> None:
        check_mu(1.0 if mu is None else mu)
        check_positive(0.0 if tol is None else tol, "tol", or_zero=True)
        check_count(max_iter, "max_iter")
        super().__init__(tol=None if tol is None else float(tol), max_iter=int(max_iter))  # type: ignore[arg-type]
        model = Model(TV() if regularizer is None else regularizer, bounds, fidelity)
        self.regularizer, self.bounds, self.fidelity = model.regularizer, model.bounds, fidelity
        self._automatic = automatic
        self._keep("mu", mu)
        self._check_model(model, mu)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if cls.trainable and "trainable" not in vars(cls):
            arguments = list(inspect.signature(cls.step).parameters.values())[3:]
            names = [x.name for x in arguments if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
            inherited = cls.trainable if len(names) < len(arguments) else ("mu",)
            cls.trainable = tuple(dict.fromkeys([*inherited, *names]))

    def forward(
        self,
        f: Tensor,
        A: OperatorLike,
        *,
        mu: Mu = None,
        noise: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
        offset: bool = False,
    ) -> Tensor:
        """Reconstruct images `(..., H, W)` from their measurements; see `solve`."""
        inputs: Inputs = {"weight": weight, "data_weight": data_weight, "x0": x0, "offset": offset}
        with one_call(f):
            solver = self._for(mu)
            posed = solver._pose(f, A, None, **inputs | {"mu": mu, "noise": noise})
            if posed.is_mixed:
                return posed.stacked(
                    [self.forward(f, A, **own | {"mu": mu}) for f, A, own in posed.samples()]
                )
            return posed.cropped(image_of(solver, posed.problem, posed.choice.mu))

    def solve(
        self,
        f: Tensor,
        A: OperatorLike,
        *,
        mu: Mu = None,
        noise: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
        offset: bool = False,
        **options: Unpack[RunOptions],
    ) -> Solution:
        """Reconstruct, and report how it went.

        Args:
            f: measurements; leading dimensions are independent problems.
            A: a torchtv operator or a DeepInverse `LinearPhysics`.
            mu: replaces the solver's μ for this call; as in `reconstruct`.
            noise: its standard deviation, from which μ follows if the solver has none.
            weight: a non-negative weight of the prior per pixel, broadcast against the images.
            data_weight: a non-negative weight per measurement, broadcast against `f`.
            x0: the images to start from; gradients reach them.
            offset: fit an unknown constant in the readings too.
            state: the `.state` of an earlier solution, to start from.
            history: record the objective, change and time of every iteration.
            callback: called as `callback(iteration, image)` after every iteration.
            progress: show a progress bar.
            compile: run the step under `torch.compile`, for long jobs; the gain depends on A.
        """
        inputs: Inputs = {"weight": weight, "data_weight": data_weight, "x0": x0, "offset": offset}
        with one_call(f):
            check_start(x0, options)
            solver = self._for(mu)
            posed = solver._pose(f, A, None, **inputs | {"mu": mu, "noise": noise})
            if posed.is_mixed:
                return posed.joined(
                    [
                        self.solve(f, A, **own | {"mu": mu}, **options)
                        for f, A, own in posed.samples()
                    ]
                )
            return posed.described(solution_of(solver, posed.problem, posed.choice.mu, **options))

    @property
    def automatic(self) -> bool:
        """Whether its steps follow the data: by default, unless all constants were given."""
        left_out = any([getattr(self, name) is None for name in self._constants])
        return left_out or bool(self._automatic)

    @property
    def takes_noise(self) -> bool:
        return self.mu is None

    def config(self) -> dict[str, Any]:
        """The constructor's arguments, apart from those of the model."""
        effort = {"tol": self.tol, "max_iter": self.max_iter}
        return {"mu": self.mu, **effort, "automatic": self._automatic}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={x}" for name, x in self.config().items() if x is not None)

    @property
    def _model(self) -> Model:
        return Model(self.regularizer, self.bounds, self.fidelity)

    def _pose(
        self,
        f: Tensor,
        A: OperatorLike,
        model: Model | None,
        training: bool = False,
        **inputs: Unpack[Inputs],
    ) -> Posed:
        """The checked input, and μ for each sample."""
        if inputs.get("mu") is None:
            inputs["mu"] = self.mu
        model = model or self._model
        self._check_model(self._model, inputs["mu"])

        def judge() -> Algorithm:
            return self._with(tol=DEFAULT_TOL, max_iter=TRIAL_ITERATIONS)

        posed = pose(f, A, model, Needs(judge, no_search=training or not self.tol), **inputs)
        if (problem := posed.problem).is_empty:
            return posed
        if problem.x0 is None and not model.regularizer.has_penalty:
            problem = problem.replace(x0=tv_start(problem, posed.choice.mu, _START_ITERATIONS))
        problem = problem.in_mode(mu_is_chosen=not posed.is_given)
        return posed._replace(problem=self._prepared(problem))

    def _prepared(self, problem: Problem) -> Problem:
        """With the start and the metric that its steps want."""
        return problem

    def _for(self, mu: Mu) -> Self:
        """The solver for a call with this μ, which may be all that it lacked to be the paper's."""
        if self.mu is not None or mu is None or isinstance(mu, str):
            return self
        other = self._with(mu=mu)
        return self if other.automatic else other

    def _with(self, **options: object) -> Self:
        """A copy with other options, which shares the parameters."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other._set(options)
        return other

    def _set(self, options: Mapping[str, object]) -> None:
        for name, value in options.items():
            self.__dict__[f"_{name}" if f"_{name}" in self.__dict__ else name] = value

    def _keep(self, name: str, value: Any) -> None:
        """Store a parameter so that a tensor follows `.to()` and an `nn.Parameter` trains."""
        if value is None:
            setattr(self, name, self._constants.get(name) if self._automatic is False else None)
            return
        if not is_exact(value if name == "mu" else None):
            check_positive(value, name)
        if isinstance(value, Tensor):
            register(self, name, value)
        else:
            setattr(self, name, float(value))

    def _check_model(self, model: Model, mu: Mu) -> None:
        fidelity = Exact if is_exact(mu) else FIDELITIES[model.fidelity]
        lacking = {
            "bounds": model.bounds is not None and not self.handles_constraints,
            fidelity.request: not (fidelity.quadratic or self.handles_constraints),
            "TGV": model.regularizer.has_unknowns and not self.handles_unknowns,
        }
        for feature, lacks in lacking.items():
            if lacks:
                raise ValueError(
                    f"{type(self).__name__} cannot handle {feature}; use ADMM or reconstruct"
                )

    def _record(self) -> Record:
        """How long it runs is left to the caller, and tensors are in the `state_dict` already."""
        config = Solver.config(self) | self.config()
        options = {
            name: x
            for name, x in config.items()
            if name not in ("tol", "max_iter") and isinstance(x, float | int | str | tuple | None)
        }
        model: Record = {"bounds": self.bounds, "fidelity": self.fidelity}
        model["regularizer"] = described(self.regularizer)
        return {"solver": built_in(self).__name__, "options": options, **model}

    def _restore(self, record: Record) -> None:
        own = self._record()
        check_same(record, own, "solver", "regularizer", "bounds", "fidelity")
        options = {k: x for k, x in record["options"].items() if k in own["options"]}
        self._set({k: tuple(x) if isinstance(x, list) else x for k, x in options.items()})

    def _upgrade(self, entries: Entries, prefix: str, is_whole: bool) -> None:
        """Before version 5, what was left out was the paper's unless `automatic=True` was given."""
        if is_whole or any(key.startswith(prefix) for key in entries):
            record, constants = self._record(), {} if self._automatic else self._constants
            record["options"] |= {k: x for k, x in constants.items() if getattr(self, k) is None}
            entries[prefix + KEY] = encoded(record)

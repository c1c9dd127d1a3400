"""The public face that all solvers share."""

import math
import warnings
from typing import Any, NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor

from torchtv._checks import check_count, check_positive
from torchtv._signatures import listing_options
from torchtv._tensors import is_concrete, register
from torchtv.driver.algorithm import Algorithm, map_states
from torchtv.driver.batching import solve_in_chunks
from torchtv.driver.compiled import Compiler
from torchtv.driver.loop import Outcome, iterate
from torchtv.driver.monitor import Callback, Monitor
from torchtv.driver.policies import Settings, State
from torchtv.driver.solution import ConvergenceWarning, Solution, WarmStart
from torchtv.problem.inputs import solving
from torchtv.problem.model import Bounds, Fidelity, Model, check_mu, is_exact
from torchtv.problem.problem import Problem
from torchtv.regularizers.tv import TV

Number = float | Tensor


class ModelOptions(TypedDict, total=False):
    tv: TV | None
    bounds: Bounds | None
    fidelity: Fidelity


class RunOptions(TypedDict, total=False):
    x0: Tensor | None
    state: WarmStart | None
    history: bool
    callback: Callback | None
    progress: bool
    compile: bool


class _Image(NamedTuple):
    image: Tensor


class Solver(Algorithm):
    """An algorithm with its parameters: call it for an image, or `solve` for a `Solution`."""

    mu: Number
    #: Whether it handles bounds, the ℓ1 data term and the exact constraint.
    handles_constraints = False

    def __init__(
        self,
        mu: Number,
        tol: float,
        max_iter: int,
        *,
        tv: TV | None = None,
        bounds: Bounds | None = None,
        fidelity: Fidelity = "l2",
    ) -> None:
        super().__init__()
        check_mu(mu)
        check_positive(tol, "tol", or_zero=True)
        check_count(max_iter, "max_iter")
        self.model = Model(TV() if tv is None else tv, bounds, fidelity)
        self.tol, self.max_iter = float(tol), int(max_iter)
        self._keep("mu", mu)
        self._check_model(mu)

    def forward(
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        weight: Tensor | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """Reconstruct images `(..., H, W)` from their measurements; see `solve`."""
        return self.solve(f, A, mu=mu, weight=weight, x0=x0).image

    @listing_options
    def solve(
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        weight: Tensor | None = None,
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
            weight: a non-negative TV weight per pixel, broadcast against the images.
            x0: the images to start from; gradients reach them.
            state: the `.state` of an earlier solution, to start from.
            history: record the objective, change and time of every iteration.
            callback: called as `callback(iteration, image)` after every iteration.
            progress: show a progress bar.
            compile: run the step under `torch.compile`, for long jobs; the gain depends on A.
        """
        with solving(f):
            return self.solve_problem(
                self.problem(f, A, mu, weight),
                x0=x0,
                state=state,
                history=history,
                callback=callback,
                progress=progress,
                compile=compile,
            )

    def problem(self, f: Tensor, A: Any, mu: Number | None, weight: Tensor | None) -> Problem:
        mu = self.mu if mu is None else mu
        self._check_model(mu)
        return Problem(f, A, self.model, mu, weight)

    def image_for(self, problem: Problem, **options: Unpack[RunOptions]) -> Tensor:
        """The image alone, which saves keeping the state and applying A for the objective."""
        if problem.is_empty:
            return problem.layout.unpack(problem.back_projection)
        outcome, _ = self.drive(problem, image_only=True, **options)
        return problem.layout.unpack(outcome.state.image)

    def solve_problem(self, problem: Problem, **options: Unpack[RunOptions]) -> Solution:
        layout = problem.layout
        if problem.is_empty:
            nothing = problem.mu.reshape(layout.batch)
            image = layout.unpack(problem.back_projection)
            return Solution(image, nothing.long(), nothing.bool(), nothing, nothing, None)
        outcome, monitor = self.drive(problem, **options)
        u = outcome.state.image
        mu = torch.full_like(problem.mu, math.inf) if problem.exact else problem.mu
        return Solution(
            image=layout.unpack(u),
            iterations=outcome.iterations.reshape(layout.batch),
            converged=outcome.converged.reshape(layout.batch),
            objective=problem.objective(u).reshape(layout.batch),
            mu=mu.reshape(layout.batch),
            state=WarmStart(outcome.state, outcome.settings.get("beta")),
            history=monitor.history() if monitor else None,
        )

    def drive(
        self,
        problem: Problem,
        *,
        image_only: bool = False,
        x0: Tensor | None = None,
        state: WarmStart | None = None,
        history: bool = False,
        callback: Callback | None = None,
        progress: bool = False,
        compile: bool = False,
    ) -> tuple[Outcome, Monitor | None]:
        """Run the loop on a problem that is not empty."""
        if x0 is not None and state is not None:
            raise ValueError("give x0 or state, not both: a state holds its own image")
        problem.start_from(x0)
        problem.warn_if_blind_to_mean()
        settings = self.step_sizes.first(problem, to_tolerance=self.tol > 0)
        if state is not None:
            state = self._checked_state(problem, state)
            if state.beta is not None:
                settings = self.step_sizes.resumed(settings, state.beta)
        monitor = None
        if history or callback or progress:
            monitor = Monitor(problem, self.max_iter, history, callback, progress)
        compiler = Compiler() if compile else None

        def solve(chunk: Problem, settings: Settings, iterates: State | None) -> Outcome:
            outcome = iterate(self, chunk, settings, iterates, monitor, compiler)
            outcome = outcome._replace(settings={k: outcome.settings[k] for k in settings})
            return outcome._replace(state=_Image(outcome.state.image)) if image_only else outcome

        iterates = None if state is None else state.iterates
        try:
            if monitor:
                outcome = solve(problem, settings, iterates)
            else:
                outcome = solve_in_chunks(solve, problem, settings, iterates, compile)
        finally:
            if monitor:
                monitor.close()
        if self.tol == 0 or not is_concrete(problem.f):
            return outcome, monitor
        if not outcome.converged.all():
            warnings.warn(
                f"{type(self).__name__} stopped at max_iter={self.max_iter} before "
                f"{int((~outcome.converged).sum())} of {problem.layout.samples} samples met "
                f"tol={self.tol:g}; {self.advice}",
                ConvergenceWarning,
                stacklevel=4,
            )
        return outcome._replace(converged=self.confirmed(problem, outcome)), monitor

    def confirmed(self, problem: Problem, outcome: Outcome) -> Tensor:
        """Which samples have converged, where the stopping rule alone cannot promise it."""
        return outcome.converged

    def config(self) -> dict[str, Any]:
        """The constructor's arguments, apart from those of the model."""
        return {"mu": self.mu, "tol": self.tol, "max_iter": self.max_iter}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config().items())

    def _keep(self, name: str, value: Any) -> None:
        """Store a parameter so that a tensor follows `.to()` and an `nn.Parameter` trains."""
        if value is not None and not is_exact(value if name == "mu" else None):
            check_positive(value, name)
        if isinstance(value, Tensor):
            register(self, name, value)
        else:
            setattr(self, name, None if value is None else float(value))

    def _check_model(self, mu: Number) -> None:
        wanted = {
            "bounds": self.model.bounds is not None,
            'fidelity="l1"': self.model.fidelity == "l1",
            "the exact constraint mu=inf": is_exact(mu),
        }
        for feature, used in wanted.items():
            if used and not self.handles_constraints:
                raise ValueError(
                    f"{type(self).__name__} cannot handle {feature}; use ADMM or reconstruct"
                )

    def _checked_state(self, problem: Problem, warm: WarmStart) -> WarmStart:
        def signature(state: Any) -> list[Any]:
            return [type(state), *(getattr(x, "shape", None) for x in state)]

        if not isinstance(warm, WarmStart):
            raise TypeError(f"state must be a Solution's .state, got {type(warm).__name__}")
        fresh, given = self.init(problem), warm.iterates
        if signature(fresh) == signature(given):
            beta = None if warm.beta is None else warm.beta.to(problem.mu)
            return WarmStart(self.refreshed(problem, map_states(Tensor.to, given, fresh)), beta)
        if given.image.shape != fresh.image.shape or not self.can_follow(problem, given):
            raise ValueError(
                f"state must come from {type(self).__name__} with the same model and shapes; "
                f"got a {type(given).__name__} for (samples, planes, *shape) = "
                f"{tuple(given.image.shape)}, expected {tuple(fresh.image.shape)}"
            )
        problem.per_sample["x0"] = given.image.to(fresh.image)
        return WarmStart(self.init(problem), None)

    def can_follow(self, problem: Problem, state: State) -> bool:
        """Whether to start from the image of a state that has another form than its own."""
        return False

"""What FTVCS and IADM share: the linearised data term, its τ, and the paper's stopping rule."""

from typing import Any

from torch import Tensor

from torchtv.common.checks import report_if
from torchtv.common.devices import may_wait
from torchtv.driver.loop import Run, Settings, State, divergence
from torchtv.driver.solver import Solver, every
from torchtv.driver.stopping import relative_change
from torchtv.problem.problem import Problem, first_estimate
from torchtv.solvers.second_opinion import confirmed

RELATIVE_TAU = 1.9  # the paper's
# An automatic run's; `benchmarks.automatic` tries others. They change no minimiser.
_RAMP = 600  # iterations
_FIRST_BETA = 1.0  # times 1/contrast


class Linearized(Solver):
    beta: Any
    tau: Any
    #: An automatic run's last β, times 1/contrast.
    relative_beta: float
    reviews = every(1)
    advice = "raise max_iter, or pass automatic=True, which suits the steps to the data"

    def problem(self, f: Tensor, A: Any, mu: Any, noise: Any = None, **inputs: Any) -> Any:
        problem, values = super().problem(f, A, mu, None if self.automatic else noise, **inputs)
        problem.has_metric = self.precondition or self.automatic
        if self.automatic and mu is not None and noise is not None:
            raise ValueError(f"give mu or noise, not both: got mu={mu} and noise={noise}")
        if not self.automatic or problem.is_empty:
            return problem, values
        import torchtv.automatic.weighing  # which runs solvers, and so cannot be imported first

        problem = problem.replace(x0=first_estimate(problem))
        if mu is not None:
            return problem, values
        return torchtv.automatic.weighing.weighed(problem, noise, thorough=False)

    def first_beta(self, problem: Problem) -> Any:
        return self.relative_beta * _beta_unit(problem) if self.automatic else self.beta

    def first_tau(self, problem: Problem) -> Tensor:
        """τ as given, or 1.9/‖A‖². A run to a tolerance needs it below 2/‖A‖²."""
        limit = 2 / problem.data.lipschitz
        if self.tau is None or isinstance(self.tau, str):
            return limit * (RELATIVE_TAU / 2)
        tau = problem.layout.per_sample(self.tau, "tau")
        if problem.steps is None and may_wait(tau) and (tau >= limit * (1 - 1e-6)).any():
            raise ValueError(
                f"tau must be below 2/‖A‖² = {float(limit.detach().min()):.4g} to converge, got "
                f"{float(tau.detach().max()):.4g}; tau=None chooses {RELATIVE_TAU}/‖A‖²"
            )
        return tau

    def change(self, problem: Problem, state: State, run: Run) -> Tensor:
        change = relative_change(problem, run.previous.image, state.image)
        return change.clamp_min(2 * self.tol) if self._ramp(problem, run) > 0 else change

    def adapt(self, problem: Problem, state: State, run: Run) -> Settings:
        """An automatic run raises μ and β to their values, from where a step goes furthest.

        What A does not see moves by about τ/μ in a step, so a large μ alone would be slow.
        """
        if (left := self._ramp(problem, run)) < 0:
            return run.adapted
        if "ratios" not in problem.notes:
            beta, metric = _FIRST_BETA * _beta_unit(problem), problem.metric
            mu = beta * problem.prior.gain**2 * 4 / problem.data.lipschitz
            if metric is not None:
                mu = mu / metric.log().mean(problem.layout.dims, keepdim=True).exp()
            pairs = ("mu", mu), ("beta", beta)
            problem.notes["ratios"] = {k: (x / run.settings[k]).clamp_max(1) for k, x in pairs}
        return {k: run.settings[k] * x**left for k, x in problem.notes["ratios"].items()}

    def confirm(self, problem: Problem, u: Tensor, settings: Settings, met: Tensor) -> Tensor:
        weight = problem.data.relative_weight
        misfit, size = (
            problem.layout.length(x if weight is None else x * weight.sqrt())
            for x in (problem.A(u) - problem.f, problem.f)
        )
        report_if((misfit > 10 * size) & (size > 0), divergence(self))  # before it overflows
        return confirmed(self, problem, u, settings["mu"], met, self.rounding(settings))

    def rounding(self, settings: Settings) -> Tensor | None:
        """The width by which its problem rounds the prior off, if it does."""
        return None

    def config(self) -> dict[str, Any]:
        switches = {name: True for name in ("precondition", "automatic") if getattr(self, name)}
        return super().config() | {"beta": self.beta, "tau": self.tau} | switches

    def _switch(self, precondition: bool, automatic: bool, has_defaults: bool) -> None:
        if automatic and not has_defaults:
            raise ValueError("automatic=True chooses mu and beta; to set mu, pass it to the call")
        if (precondition or automatic) and isinstance(self.tau, str):
            raise ValueError('tau="bb" and the metric both lengthen the step; choose one of them')
        self.precondition, self.automatic = precondition, automatic

    def _ramp(self, problem: Problem, run: Run) -> float:
        """The share of the rise that is still to come; negative once it is over."""
        if not self.automatic or run.resumed is not None:
            return -1.0
        return 1 - run.iteration / max(min(_RAMP, (problem.steps or self.max_iter) * 3 // 4), 1)


def _beta_unit(problem: Problem) -> Tensor:
    return problem.strength / (problem.prior.gain**2 * problem.units.contrast)


def u_step(problem: Problem, u: Tensor, target: Tensor, tau: Tensor, shift: Tensor) -> Tensor:
    """The fused steps' second half, towards Lu = target."""
    R = problem.prior
    if problem.metric is None:
        return R.u_step(target, problem.data.descend(u, tau), shift, u)
    slope = (R.convolve(u) - R.right_side(target, u)).addcmul(shift * tau, problem.data.gradient(u))
    return u - problem.precondition(slope, shift)

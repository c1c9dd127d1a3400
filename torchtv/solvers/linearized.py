"""What FTVCS and IADM share: the linearised data term, its τ, and their stopping rules."""

from typing import Any, ClassVar

from torch import Tensor

from torchtv.common.checks import report_if
from torchtv.common.devices import may_wait
from torchtv.driver.algorithm import FIRST, MOMENTUM, MOST_RISE, Run, Settings, State, every
from torchtv.driver.continuation import most_rise
from torchtv.driver.loop import divergence
from torchtv.driver.stopping import DEFAULT_TOL, optimality, relative_change
from torchtv.problem.problem import Problem, smooth_estimate
from torchtv.solvers.base import Solver
from torchtv.solvers.second_opinion import confirmed

RELATIVE_TAU = 1.9  # the paper's
_MARGIN = 0.9  # the share of the longest stable step that is taken with momentum
#: μ‖A‖²/β beside a denoiser D. The fixed point is u = D(u − (μ/β) Aᵀ(Au − f)), which suits the
#: longest stable gradient step; a longer one would shorten every move of the image.
_DENOISER_STEP = 2.0
REVIEWS = {False: every(1), True: every(5)}  # an automatic review costs about two iterations


class Linearized(Solver):
    beta: Any
    tau: Any
    _tol: float | None
    precondition: bool | None
    #: That of the paper's rule.
    _paper_tol: ClassVar[float]
    #: An automatic run's last β, times 1/contrast.
    _relative_beta: ClassVar[float]
    #: If it is more: this share of β's first value, times the rise of μ.
    _beta_per_mu: float
    _automatic_tau = _MARGIN * 4 / 3

    @property
    def tol(self) -> float:
        default = DEFAULT_TOL if self.automatic else self._paper_tol
        return default if self._tol is None else self._tol

    @tol.setter
    def tol(self, value: float | None) -> None:
        self._tol = value

    @property
    def reviews(self) -> range:  # type: ignore[override]
        return REVIEWS[self.automatic]

    @property
    def _has_metric(self) -> bool:  # type: ignore[override]
        """Whether a convolution bounds AᵀA. Barzilai-Borwein steps take its place."""
        wanted = self.automatic and not isinstance(self.tau, str)
        return wanted if self.precondition is None else self.precondition

    def change(self, problem: Problem, state: State, run: Run) -> Tensor:
        if not self.automatic:
            return relative_change(problem, run.previous.image, state.image)
        u, mu = state.image, run.settings["mu"]
        lam, weight = self._multiplier(problem, state)
        return optimality(problem, mu, run.iteration, u, lam, u - run.previous.image, 1.0, weight)

    def confirm(self, problem: Problem, u: Tensor, settings: Settings, met: Tensor) -> Tensor:
        weight = problem.data.relative_weight
        misfit, size = (
            problem.layout.length(x if weight is None else x * weight.sqrt())
            for x in (problem.A(u) - problem.f, problem.f)
        )
        report_if((misfit > 10 * size) & (size > 0), divergence(self))  # before it overflows
        return confirmed(self, problem, u, settings["mu"], met, self._rounding(settings))

    def config(self) -> dict[str, Any]:
        own = {"beta": self.beta, "tau": self.tau, "precondition": self.precondition}
        return super().config() | {"tol": self._tol} | own

    def _course(self, problem: Problem, settings: Settings) -> Settings:
        """At first the threshold is the contrast, and the data weigh as much as w = Du.

        The image's steps shorten as μ rises, and those of λ lengthen with β to make up for it.
        """
        if not self.automatic:
            return settings
        is_own = settings["beta"] is problem.notes.pop("beta", None)  # not a caller's or subclass's
        if not problem.model.regularizer.has_penalty:  # its start is near, and every step the same
            beta = settings["mu"] * problem.data.lipschitz / _DENOISER_STEP
            return settings | {"beta": beta} if is_own else settings
        mu, unit = first_mu(problem, 1 / problem.data.lipschitz), _beta_unit(problem)
        if (metric := problem.metric) is not None:
            mu = mu / metric.log().mean(problem.layout.dims, keepdim=True).exp()
        first = {"mu": mu}
        if is_own:
            first["beta"], rise = unit, settings["mu"] / mu
            settings = settings | {
                "beta": settings["beta"].maximum(self._beta_per_mu * unit * rise)
            }
        if problem.steps is not None and problem.mode.mu_is_chosen:
            settings = settings | {MOST_RISE: most_rise(problem, problem.steps)}
        if isinstance(self.tau, str) or callable(settings["tau"]):
            return settings | {FIRST: first}
        # With momentum θ, steps are stable for τ‖A‖² < 2(1 + θ)/(1 + 2θ).
        step = (settings["tau"] * problem.data.lipschitz / _MARGIN).detach().clamp(4 / 3, 2.0)
        return settings | {FIRST: first, MOMENTUM: (2 - step) / (2 * step - 2)}

    def _prepared(self, problem: Problem) -> Problem:
        start = self._start(problem) if self.automatic else problem.x0
        return problem.replace(x0=start, mode=problem.mode._replace(has_metric=self._has_metric))

    def _start(self, problem: Problem) -> Tensor:
        return smooth_estimate(problem)

    def _last_beta(self, problem: Problem) -> Any:
        if self.beta is not None:
            return self.beta
        beta = problem.notes["beta"] = self._relative_beta * _beta_unit(problem)
        return beta

    def _first_tau(self, problem: Problem) -> Tensor:
        """As given, or 1.9/‖A‖², or 1.2/‖A‖² with momentum. Convergence needs less than 2/‖A‖²."""
        limit = 2 / problem.data.lipschitz
        if self.tau is None or isinstance(self.tau, str):
            has_momentum = self.automatic and self.tau is None
            return limit * ((self._automatic_tau if has_momentum else RELATIVE_TAU) / 2)
        tau = problem.layout.per_sample(self.tau, "tau")
        if problem.steps is None and may_wait(tau) and (tau >= limit * (1 - 1e-6)).any():
            raise ValueError(
                f"tau must be below 2/‖A‖² = {float(limit.detach().min()):.4g} to converge, got "
                f"{float(tau.detach().max()):.4g}; tau=None chooses it"
            )
        return tau

    def _multiplier(self, problem: Problem, state: State) -> tuple[Tensor, float]:
        """λ, and the weight of its duality gap."""
        return problem.prior.zero_field(state.image), 0.0

    def _rounding(self, settings: Settings) -> Tensor | None:
        """The width by which its problem rounds the prior off, if it does."""
        return None


def _beta_unit(problem: Problem) -> Tensor:
    return problem.strength / (problem.prior.gain**2 * problem.units.contrast)


def first_mu(problem: Problem, tau: Tensor) -> Tensor:
    """The μ at which the prior moves the image by a quarter of its contrast in a step of τ."""
    return _beta_unit(problem) * problem.prior.gain**2 * 4 * tau


def u_step(problem: Problem, u: Tensor, target: Tensor, tau: Tensor, shift: Tensor) -> Tensor:
    """The fused steps' second half, towards Lu = target."""
    R = problem.prior
    if problem.metric is None:
        return R.u_step(target, problem.data.descend(u, tau), shift, u)
    cheap = R.denoises_cheaply  # then L costs less than an FFT
    slope = R.Lt(R.L(u) - target) if cheap else R.convolve(u) - R.right_side(target, u)
    slope = slope.addcmul(shift * tau, problem.data.gradient(u))
    return u - problem.precondition(slope, shift)

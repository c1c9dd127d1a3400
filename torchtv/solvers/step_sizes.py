"""The solvers' policies for β and τ."""

from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._tensors import divide, is_concrete
from torchtv.driver.policies import Settings, State, StepSizes
from torchtv.driver.solver import Number
from torchtv.kernels.norms import typical_slope
from torchtv.problem.problem import Problem
from torchtv.problem.units import tv_pull, units, unresolved_curvature

RELATIVE_TAU = 1.9  # the paper's


@dataclass
class Given(StepSizes):
    """The paper's: β as given, and τ as given or 1.9/‖A‖²."""

    beta: Number
    tau: Number | None

    def first(self, problem: Problem, to_tolerance: bool) -> Settings:
        layout, limit = problem.layout, 2 / problem.squared_norm
        tau = limit * (RELATIVE_TAU / 2) if self.tau is None else layout.per_sample(self.tau, "tau")
        checked = to_tolerance and self.tau is not None and is_concrete(tau)
        if checked and (tau >= limit * (1 - 1e-6)).any():
            raise ValueError(
                f"tau must be below 2/‖A‖² = {float(limit.detach().min()):.4g} to converge, got "
                f"{float(tau.detach().max()):.4g}; tau=None chooses {RELATIVE_TAU}/‖A‖²"
            )
        return {"mu": problem.mu, "beta": layout.per_sample(self.beta, "beta"), "tau": tau}


@dataclass
class Continuation(Given):
    """FTVCS's: a sample moves on to the next β each time that it meets `tol`."""

    stages: tuple[float, ...]
    tol: float

    def resumed(self, settings: Settings, beta: Tensor) -> Settings:
        return settings | {"beta": self._next(beta * (1 - 1e-6))}

    def scheduled(self, settings: Settings, index: int, count: int) -> Settings:
        stage = self.stages[index * len(self.stages) // count]
        return settings | {"beta": torch.full_like(settings["beta"], stage)}

    def reviewed(
        self,
        problem: Problem,
        old: State,
        new: State,
        settings: Settings,
        change: Tensor,
        iteration: int,
    ) -> tuple[Tensor, Settings]:
        beta = settings["beta"]
        advance = (change <= self.tol) & (beta < self.stages[-1])
        beta = torch.where(advance, self._next(beta), beta)
        # The end of a stage is not convergence, so it reports a change above the tolerance.
        return change.masked_fill(advance, 1.01 * self.tol), settings | {"beta": beta}

    def _next(self, beta: Tensor) -> Tensor:
        """The first value above `beta`, or the last of all."""
        following = torch.full_like(beta, self.stages[-1])
        for stage in reversed(self.stages):
            following = following.masked_fill(beta < stage, stage)
        return following


@dataclass
class BalancedPenalty(StepSizes):
    """ADMM's: unless β is given, it tends to ‖Δλ‖/‖Δu‖, which weighs both equally in the proof."""

    beta: Number | None
    every: int

    # Trained networks start from these two.
    FIRST = 1.2  # times 1/contrast
    RHO = 1.5
    RANGE = (0.05, 3e4)  # times 1/contrast
    LAST_CHANGE = 4000  # a penalty that stays fixed in the end keeps the proof of convergence

    def first(self, problem: Problem, to_tolerance: bool) -> Settings:
        scale = problem.tv.axis_scale if to_tolerance else 1.0
        if self.beta is None:
            beta = self.FIRST / scale * problem.mean_weight / units(problem).contrast
        else:
            beta = problem.layout.per_sample(self.beta, "beta")
        return {"mu": problem.mu, "beta": beta, "rho": torch.full_like(beta, self.RHO * scale**2)}

    def resumed(self, settings: Settings, beta: Tensor) -> Settings:
        return settings if self.beta is not None else settings | {"beta": beta}

    def reviewed(
        self,
        problem: Problem,
        old: State,
        new: State,
        settings: Settings,
        change: Tensor,
        iteration: int,
    ) -> tuple[Tensor, Settings]:
        # Ever more rarely, four times a doubling, since constant changes can keep it swinging.
        period = self.every << max((iteration // self.every).bit_length() - 3, 0)
        if self.beta is not None or iteration % period or iteration > self.LAST_CHANGE:
            return change, settings
        tv, beta, ratio = problem.tv, settings["beta"], old.beta / new.beta
        moved = tv.axis_scale * problem.length(new.u - old.u)
        slopes = new.u.addcmul(ratio, old.u, value=-1)
        pulled = new.beta * problem.length(
            tv.D((-torch.ones_like(ratio), slopes), (None, new.target), (-ratio, old.target))
        )
        # The exponent below 1 pulls towards 1/contrast; without it, β can run away.
        unit = problem.mean_weight / (tv.axis_scale * units(problem).contrast)
        target = (self.FIRST * divide(pulled, moved) / unit).pow(0.75).clamp(*self.RANGE)
        factor = (target * unit / beta).sqrt().clamp(0.5, 2)
        return change, settings | {"beta": beta * factor.masked_fill(change == 0, 1)}


@dataclass
class BalancedStep(StepSizes):
    """The primal-dual method's τ, which is set anew after 2, 4, 8, ... iterations.

    Its proof measures errors by ‖u‖²/τ + τ‖η‖², where η = Aᵀq, which is least for τ = ‖Δu‖/‖Δη‖.
    At first, η has about TV's pull to go and u about a typical slope, or the bias of TV. Later the
    distances covered since the last time say more. Any τ converges, so the constants bear on
    speed only; they were chosen on BSD400 crops, ellipses and the race's images.
    """

    #: Whether gradients follow τ. They must in a run of fixed length, and the minimiser needs none.
    differentiable: bool

    FIRST = 0.3  # times the contrast
    SLOPES, BIASES, DISTANCES = 1.8, 0.1, 0.7
    BETWEEN = 1.5
    SETTLED = 26  # the iteration from which only the distances count
    LAGGING = 0.8  # η moves too little under an inexact data step
    LARGEST_FACTOR = 8.0
    LAST_CHANGE = 2048
    SAMPLE = 2**20  # a larger image is judged by about this many of its pixels

    def first(self, problem: Problem, to_tolerance: bool) -> Settings:
        return {"mu": problem.mu}

    @classmethod
    def first_tau(cls, problem: Problem) -> Tensor:
        return units(problem).contrast * (cls.FIRST / tv_pull(problem))

    def adapted(self, problem: Problem, state: State, settings: Settings, index: int) -> Settings:
        if index == 1 or index.bit_count() > 1 or index > self.LAST_CHANGE:
            return settings
        revised = settings | {"tau": state.tau}
        with nullcontext() if self.differentiable else torch.no_grad():
            if index >= 4:
                u, v, seen = state.image, state.v, problem.channel_coverage
                seen = problem.coverage if seen is None else seen
                if seen is not None:
                    u, v = u * seen, v * seen
                if problem.pixels > self.SAMPLE:
                    u, v = (x[..., :: problem.pixels // self.SAMPLE | 1].clone() for x in (u, v))
                revised |= {"u": u, "eta": (u - v) / state.tau}
            if index:
                revised["tau"] = self._next(problem, state, settings, revised, index)
        return revised | {"damping": problem.damping(revised["tau"].reciprocal(), settings["mu"])}

    def _next(
        self, problem: Problem, state: State, old: Settings, new: Settings, index: int
    ) -> Tensor:
        tau = target = state.tau
        rest = torch.finfo(tau.dtype).eps * units(problem).contrast  # so that 0/0 leaves τ alone
        if "u" in old:
            moved, pulled = (problem.length(new[name] - old[name]) for name in ("u", "eta"))
            target = tau * rest.add(moved, alpha=self.DISTANCES) / rest.addcmul(tau, pulled)
        if index >= self.SETTLED:
            target = (target * tau).sqrt() * (1 if problem.data_step else self.LAGGING)
        else:
            guess = self.guess(problem, state.image)
            target = guess * (target / guess) ** (index / self.SETTLED) if "u" in old else guess
        return target.clamp(tau / self.LARGEST_FACTOR, tau * self.LARGEST_FACTOR)

    @classmethod
    def guess(cls, problem: Problem, u: Tensor) -> Tensor:
        """τ from the image alone."""
        _, contrast, _, ratio, _ = units(problem)
        least = torch.finfo(contrast.dtype).eps * contrast
        # Less is left to find where more is measured.
        slope = typical_slope(problem.tv.grid, u, contrast) * (1 - ratio) ** 0.25 + least
        tau = slope * (cls.SLOPES / problem.tv.axis_scale / tv_pull(problem))
        if problem.exact:
            return tau
        tau = tau + cls.BIASES / (problem.mu * problem.gain.square())
        if problem.data_step is not None:
            return tau
        # With an inexact step, q settles at the rate 1/(τμ‖A‖²), which asks for a smaller τ.
        return tau.minimum(
            cls.BETWEEN * (tau / (problem.mu * unresolved_curvature(problem))).sqrt()
        )

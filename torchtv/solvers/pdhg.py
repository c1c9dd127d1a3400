"""The primal-dual method of Chambolle and Pock, which needs no FFT solve."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchtv._tensors import divide, times, towards
from torchtv.solvers.algorithm import Settings
from torchtv.solvers.balanced import Balanced
from torchtv.solvers.problem import Problem
from torchtv.solvers.solver import ModelOptions, Number

_RELAXATION = 1.8


class PDHGState(NamedTuple):
    image: Tensor  # ũ, which fits the data better than the over-relaxed u
    u: Tensor
    lam: Tensor
    Atq: Tensor | None  # the data term's multiplier, back-projected


class PDHG(Balanced):
    """What `reconstruct` runs for most operators: as few iterations as ADMM, and cheaper ones.

        λ̃ = project(λ + βDu)
        ũ = argmin (μ/2)‖Az − f‖² + (1/2τ)‖z − (u − τDᵀ(2λ̃ − λ))‖²,  τ = 1/(β‖D‖²)
        (u, λ) ← (u, λ) + 1.8 ((ũ, λ̃) − (u, λ))

    Without an exact data step, the data term gets a multiplier q of its own instead:

        q̃ = (q + σ(Au − f))/(1 + σ/μ)
        ũ = u − τ (Dᵀ(2λ̃ − λ) + Aᵀ(2q̃ − q)),  τ = 1/(β‖D‖² + σ‖A‖²)
    """

    handles_constraints = True  # of these, `reconstruct` sends it only the exact constraint
    review_every = 4
    first_penalty = 0.36
    balance = 0.55

    def __init__(
        self, mu: Number, tol: float, max_iter: int, **model: Unpack[ModelOptions]
    ) -> None:
        super().__init__(mu, tol, max_iter, **model)
        self.beta = None

    def settings(self, problem: Problem) -> Settings:
        settings = super().settings(problem)
        if problem.data_step is not None:
            return settings
        # σ‖A‖²/β: the more the data weighs, the larger its share of the step should be.
        weight = problem.mu * problem.squared_norm * problem.start.contrast / problem.mean_weight
        share = (0.8 * weight.detach().sqrt()).clamp(2, 40)
        # Without the exact step, the multipliers lag, and a larger first β makes up for it.
        return settings | {"beta": 3.5 * settings["beta"], "share": share}

    def prepare(self, problem: Problem) -> None:
        _ = problem.data_step or problem.squared_norm

    def init(self, problem: Problem) -> PDHGState:
        u = _smooth_start(problem) if problem.data_step else problem.start.image
        lam = u.new_zeros(len(problem.tv.shape), *u.shape)
        return PDHGState(u, u, lam, None if problem.data_step else torch.zeros_like(u))

    @staticmethod
    def step(
        problem: Problem, state: PDHGState, mu: Tensor, beta: Tensor, share: Tensor | None = None
    ) -> PDHGState:
        _, u, lam, Atq = state
        tv = problem.tv
        if share is not None:  # what the data term takes comes from both step sizes alike
            beta = beta * (1.25 * tv.squared_norm / (tv.squared_norm + share)).sqrt()
        stiffness = tv.squared_norm * beta  # 1/τ
        new_lam = tv.project(tv.D(beta * u).add_(lam))
        force = tv.Dt(lam.lerp(new_lam, 2.0))
        if problem.data_step is not None:
            v = times(force, -1 / stiffness).add_(u)
            if torch.compiler.is_compiling():
                # Fused into a scramble's random reads, the stencils would run several times slower.
                torch._dynamo.graph_break()
            image = problem.data_step(v, problem.damping(stiffness, mu))
        elif Atq is not None and share is not None:
            sigma = share * beta / problem.squared_norm
            new_Atq = Atq.addcmul(sigma, problem.data_gradient(u)) / (1 + sigma / mu)
            force = force + Atq.lerp(new_Atq, 2.0)
            image = torch.addcdiv(u, force, stiffness + share * beta, value=-1)
            Atq = Atq.lerp(new_Atq, _RELAXATION)
        lam = towards(new_lam, lam, 1 - _RELAXATION)
        return PDHGState(image, u.lerp(image, _RELAXATION), lam, Atq)

    def infeasibility(
        self, problem: Problem, old: PDHGState, new: PDHGState, settings: Settings
    ) -> Tensor:
        if old.Atq is None or new.Atq is None:
            return torch.zeros_like(problem.mu)
        share, beta = settings["share"], settings["beta"]
        shortened = problem.length(new.u - old.u) * share / problem.tv.squared_norm
        return problem.length(new.Atq - old.Atq) / (share * beta) + shortened


def _smooth_start(problem: Problem) -> Tensor:
    """The back-projection through a low-pass filter, which removes most of its aliasing noise."""
    start, ratio = problem.start, problem.sampling_ratio
    descent = start.image - start.flat
    smooth = problem.tv.solve(descent, 0.3 * ratio / (1 - ratio))
    seen = problem.length(problem.A(smooth))
    return start.flat + smooth * divide(start.curvature * problem.dot(smooth, descent), seen**2)

"""IADM, the paper's inexact alternating direction method."""

from typing import Literal, NamedTuple

from torch import Tensor

from torchtv.common.released import former_names
from torchtv.common.signatures import listing_options
from torchtv.driver.policies import State
from torchtv.driver.solver import Number
from torchtv.problem.model import Bounds, FidelityName
from torchtv.problem.problem import Problem
from torchtv.regularizers.base import Regularizer
from torchtv.solvers.linearized import Linearized
from torchtv.solvers.spectral import Secant, first_secant, spectral_step

__getattr__ = former_names(__name__)


class Iterates(NamedTuple):
    image: Tensor  # u
    target: Tensor  # w − λ/β; the updated multiplier λ − β(w − Du) is β(Du − target)
    beta: Tensor  # the β in that formula


class SpectralIterates(NamedTuple):
    image: Tensor
    target: Tensor
    beta: Tensor
    # A `Secant`:
    last_image: Tensor
    last_gradient: Tensor
    cap: Tensor
    recent_step: Tensor
    usual_step: Tensor


class IADM(Linearized):
    """Minimise Σᵢ‖Dᵢu‖ + (μ/2)‖Au − f‖² by the inexact alternating direction method.

        w ← shrink(Du + λ/β, 1/β)
        u ← (DᵀD + μ/(βτ) I)⁻¹ (Dᵀ(w − λ/β) + μ/(βτ) (u − τ Aᵀ(Au − f)))
        λ ← λ − β (w − Du)

    `solver(f, A)` maps `(..., m)` to `(..., H, W)`.
    Source: Xiao and Yang, "A Fast Algorithm for Total Variation Image Reconstruction from Random
    Projections".

    Args:
        mu: the weight of the data; a number, or a tensor with one per sample, as are the next two.
        beta: the penalty on w = Du.
        tau: the step of the linearised data term; None means 1.9/‖A‖², and "bb" takes
            Barzilai-Borwein steps, which need fewer iterations.
        tol: a sample stops when ‖u⁺ − u‖ ≤ tol · ‖u‖; 0 runs exactly `max_iter` iterations.
        max_iter: the most iterations.
        regularizer: the prior, by default `TV()`; `tv` is another name for it.
        bounds, fidelity: only `ADMM` and `reconstruct` take other than the defaults.

    >>> A = operators.PartialDCT((64, 64), ratio=0.4)
    >>> x = torchtv.phantom(64)
    >>> bool(torchtv.relative_error(torchtv.IADM(mu=500, beta=64)(A(x), A), x) < 0.03)
    True
    """

    @listing_options
    def __init__(
        self,
        mu: Number = 500.0,
        *,
        beta: Number = 64.0,
        tau: Number | Literal["bb"] | None = None,
        tol: float = 5e-5,
        max_iter: int = 5000,
        tv: Regularizer | None = None,
        regularizer: Regularizer | None = None,
        bounds: Bounds | None = None,
        fidelity: FidelityName = "l2",
    ) -> None:
        super().__init__(
            mu,
            tol=tol,
            max_iter=max_iter,
            tv=tv,
            regularizer=regularizer,
            bounds=bounds,
            fidelity=fidelity,
        )
        self._keep("beta", beta)
        if isinstance(tau, str) and tau != "bb":
            raise ValueError(f'tau must be a number, a tensor, None or "bb", got {tau!r}')
        if isinstance(tau, str):
            self.tau = tau
        else:
            self._keep("tau", tau)

    def init(self, problem: Problem) -> State:
        u = problem.start
        state = Iterates(u, problem.prior.zero_field(u), problem.layout.per_sample(0.0, "beta"))
        return SpectralIterates(*state, *first_secant(u, state.beta)) if self.is_spectral else state

    def step(
        self, problem: Problem, state: State, beta: Tensor, tau: Tensor, shift: Tensor
    ) -> State:
        """`shift` is μ/(βτ)."""
        prior, u = problem.prior, state.image
        # λ ← λ − β(w − Du), and then w ← shrink(Du + λ/β, 1/β)
        target = prior.w_step(u, state.target, state.beta, beta)
        if not self.is_spectral:
            v = problem.data.descend(u, tau)  # u − τAᵀ(Au − f)
            return Iterates(prior.u_step(target, v, shift), target, beta)
        gradient = problem.data.gradient(u)
        length, secant = spectral_step(problem, u, gradient, tau, shift, Secant(*state[3:]))
        u = prior.u_step(target, u - length * gradient, shift * tau / length)
        return SpectralIterates(u, target, beta, *secant)

    @property
    def is_spectral(self) -> bool:
        return isinstance(self.tau, str)

    def refreshed(self, problem: Problem, state: State) -> State:
        if not self.is_spectral:
            return state
        return state._replace(last_gradient=problem.data.gradient(state.last_image))

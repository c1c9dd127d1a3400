"""IADM, the paper's inexact alternating direction method."""

from typing import NamedTuple

from torch import Tensor

from torchtv._signatures import listing_options
from torchtv.driver.solution import WarmStart
from torchtv.driver.solver import Number
from torchtv.problem.model import Bounds, Fidelity
from torchtv.problem.problem import Problem
from torchtv.regularizers.tv import TV
from torchtv.solvers.linearized import Linearized, back_projection, u_step


class IADMState(NamedTuple):
    image: Tensor  # u
    Du: None  # a slot that released pickles fill
    lam: Tensor  # λ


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
        tau: the step of the linearised data term; None means 1.9/‖A‖².
        tol: a sample stops when ‖u⁺ − u‖ ≤ tol · ‖u‖; 0 runs exactly `max_iter` iterations.
        max_iter: the most iterations.
        tv: a `TV`, for anisotropy, boundaries, colour coupling and axis weights.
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
        tau: Number | None = None,
        tol: float = 5e-5,
        max_iter: int = 5000,
        tv: TV | None = None,
        bounds: Bounds | None = None,
        fidelity: Fidelity = "l2",
    ) -> None:
        super().__init__(mu, tol, max_iter, tv=tv, bounds=bounds, fidelity=fidelity)
        self._keep("beta", beta)
        self._keep("tau", tau)

    def init(self, problem: Problem) -> IADMState:
        u = back_projection(problem)
        return IADMState(u, None, u.new_zeros(len(problem.tv.shape), *u.shape))

    @staticmethod
    def step(
        problem: Problem, state: IADMState, mu: Tensor, beta: Tensor, tau: Tensor
    ) -> IADMState:
        """A pair (a, x) stands for a · x, and `tv.D(u, pair, ...)` for Du plus the pairs."""
        tv, (u, _, lam), inverse = problem.tv, state, beta.reciprocal()
        w = problem.shrink(tv.D(u, (inverse, lam)), inverse)  # the paper misprints the sign of λ
        u = u_step(problem, u, [(None, w), (-inverse, lam)], mu, beta, tau)
        lam = tv.D((beta, u), (None, lam), (-beta, w))
        return IADMState(u, None, lam)

    def _checked_state(self, problem: Problem, warm: WarmStart) -> WarmStart:
        if isinstance(warm, WarmStart) and isinstance(warm.iterates, IADMState):
            warm = warm._replace(iterates=warm.iterates._replace(Du=None))
        return super()._checked_state(problem, warm)

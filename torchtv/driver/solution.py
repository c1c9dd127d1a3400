"""What a solver returns, and the ways in which it reports trouble."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchtv.common.checks import ConvergenceWarning as ConvergenceWarning


class DivergenceError(RuntimeError):
    """The iterates blew up, so there is no image to return.

    >>> A = operators.PartialDCT((16, 16))
    >>> torchtv.IADM(tau=9.0, tol=0, max_iter=50)(A(torchtv.phantom(16)), A)
    Traceback (most recent call last):
    torchtv.driver.solution.DivergenceError: IADM diverged...
    """


class FitWarning(UserWarning):
    """The readings do not fit A. The message names the slip, if one is found, and what was done.

    >>> import warnings
    >>> A = operators.Dense(torch.rand(400, 64) < 0.5, (8, 8))
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     u = torchtv.reconstruct(A(torchtv.phantom(8)).roll(1), A)
    >>> "lag their patterns by 1" in str(caught[0].message)
    True
    """


class History(NamedTuple):
    """A row per iteration: `objective` and `change` are `(iterations, *batch)`."""

    objective: Tensor
    change: Tensor
    #: Seconds spent iterating so far, without the time that recording takes.
    time: Tensor


class WarmStart(NamedTuple):
    """Where a solver stopped: its iterates, and the settings that it had adapted."""

    iterates: Any
    #: None for iterates that were made for the very problem, and need no check.
    adapted: Any


class NoiseModel(NamedTuple):
    """What a picture's flat regions say of its noise, for each sample."""

    #: By how much the variance rises per unit of signal, as that of photons does; or 0.
    growth: Tensor
    #: Whether neighbours share it. `Solution.noise` is then its level at low frequencies.
    correlated: Tensor


@dataclass(frozen=True)
class Solution:
    """The result of `solve`.

    Attributes:
        image: the reconstruction, `(*batch, H, W)`.
        iterations: how many each sample took, `batch`.
        converged: whether each sample met the tolerance, `batch`.
        objective: the regulariser plus the data term, for each sample, `batch`.
        mu: the μ that each sample was solved with, `batch`.
        state: pass it as `state=` to continue from here. Its contents are private.
        history: `.objective`, `.change` and `.time` per iteration, if `history=True`.
        noise: the σ from which `solve` chose μ, given or estimated, `batch`; 0 if none shows.
        noise_model: its `.growth` with the signal and whether it is `.correlated`, each `batch`,
            if it was estimated from a picture.
        offset: the constant in the readings, `batch`, with `offset=True`.
        explained: the share of the variance of held-out readings that the image predicts, `batch`,
            if the noise was estimated.
        corrections: the slips that were undone, in words. A batch with any has no `state` or
            `history`, since its samples are solved one by one.

    >>> A = operators.PartialDCT((32, 32))
    >>> solution = torchtv.ADMM(mu=500).solve(A(torchtv.phantom(32)), A)
    >>> bool(solution.converged)
    True
    """

    image: Tensor
    iterations: Tensor
    converged: Tensor
    objective: Tensor
    mu: Tensor
    state: WarmStart | None
    history: History | None = None
    noise: Tensor | None = None
    noise_model: NoiseModel | None = None
    offset: Tensor | None = None
    explained: Tensor | None = None
    corrections: tuple[str, ...] = ()

"""Bringing what users have to the form that a trained network knows."""

from collections.abc import Callable

from torch import Tensor

from torchtv.operators.base import Operator
from torchtv.operators.deflation import balanced
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.data_term import Envelope
from torchtv.problem.problem import Problem, mean_phase, whitened

Map = Callable[[Tensor], Tensor]

#: Of a typical eigenvalue of AAᵀ. Above this range, the mean of 0/1 patterns would dominate again.
DELTA = 1e-3, 1.0


def unchanged(u: Tensor) -> Tensor:
    return u


def is_colour(channels: str | None, A: OperatorLike, f: Tensor) -> bool:
    """By default, only three channels of a DeepInverse operator are taken for colours."""
    if channels is None and not isinstance(A, Operator) and hasattr(A, "A_adjoint"):
        return A.A_adjoint(f).shape[1] == 3
    return channels == "coupled"


def normalised(problem: Problem, balance: bool = True) -> tuple[Problem, Map]:
    """A problem with equal weights, no dominant mean and no phase; and the way back for images."""
    plain = whitened(problem)
    layout, operator, x0, phase = plain.layout, plain.A.operator, plain.x0, None
    f = layout.unpack_measurements(plain.f)
    if balance and (deflated := balanced(operator, layout.example)) is not None:
        f, operator = deflated.deflate(f), deflated
    if layout.complex:
        phase = mean_phase(problem)
        f = layout.unpack_measurements(layout.pack_measurements(f) * phase.conj())
    elif operator is plain.A.operator:
        return plain, unchanged

    def turned(u: Tensor, by: Tensor | None) -> Tensor:
        return u if by is None else layout.pack(layout.unpack(u) * layout.for_operator(by))

    x0 = None if x0 is None else turned(x0, None if phase is None else phase.conj())
    return problem.with_data(f, operator, x0), lambda u: turned(u, phase)


def has_raw_rows(problem: Problem) -> bool:
    """Whether `enveloped` suits it. This reads no value, so a trace decides the same."""
    data = problem.data
    return problem.A.operator.traits.raw_patterns and data.is_plain and data.exact_step is not None


def enveloped(problem: Problem, noise_over_error: Tensor) -> Problem:
    """Raw patterns whose rows act like orthogonal ones, so that a few linearised steps suffice.

    A residual's variance is error² · AAᵀ + σ², and each direction counts by its inverse.
    """
    curvature = problem.units.curvature
    delta = curvature * (noise_over_error.square() / curvature).clamp(*DELTA)
    data = Envelope(problem.data, delta, curvature)
    return problem.replace(data=data, metric=None).in_mode(has_metric=False)

"""The data step, for use in networks of one's own."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import check_count, check_positive, report_if
from torchtv.common.tensors import as_float, is_concrete
from torchtv.driver.implicit_gradient import with_gradient
from torchtv.driver.solution import ConvergenceWarning
from torchtv.driver.solver import Number
from torchtv.problem.conjugate_gradients import System, conjugate_gradients
from torchtv.problem.inputs import solving
from torchtv.problem.model import Model
from torchtv.problem.problem import Problem

_DIGITS = 0.6  # the share of the dtype's digits that the default `tol` asks for
_REFUSAL = "data_consistency has no second derivatives for an A without an exact data step"


def data_consistency(
    v: Tensor,
    f: Tensor,
    A: Any,
    damping: Number = 0.1,
    *,
    tol: float | None = None,
    max_iter: int = 1000,
) -> Tensor:
    """The image nearest to `v` that fits the data: argmin ‖Au − f‖² + damping · ‖u − v‖².

    It uses the operator's exact step if there is one, and otherwise conjugate gradients. Gradients
    reach `v`, `f`, `damping` and the operator's tensors. After conjugate gradients they come from
    one more solve, so memory does not grow with the steps, and there are no second derivatives.

    Args:
        v: images `(..., H, W)`.
        f: their measurements.
        A: a torchtv operator or a DeepInverse `LinearPhysics`.
        damping: one number, or one per sample. It may be 0 if A has an exact step.
        tol: the relative error of u − v at which conjugate gradients stop; by default 7e-5 in
            float32 and 4e-10 in float64. With 0 they take `max_iter` steps, which is what
            `torch.compile`, `torch.export` and `torch.func` see.
        max_iter: the most steps.

    >>> A = operators.PartialDCT((16, 16))
    >>> f = A(torchtv.phantom(16))
    >>> u = torchtv.data_consistency(torch.zeros(16, 16), f, A, damping=1e-6)
    >>> bool((A(u) - f).norm() < 1e-4)
    True
    """
    check_positive(damping, "damping", or_zero=True)
    check_positive(0 if tol is None else tol, "tol", or_zero=True)
    check_count(max_iter, "max_iter")
    v = as_float(v, "v")
    if v.is_complex() and isinstance(f, Tensor):  # a real operator acts on both parts
        f = as_float(f, "f")
        f = f.to(f.dtype.to_complex())
    with solving(f):
        problem = Problem(f, A, Model())
        layout = problem.layout
        v, epsilon = problem.layout.checked_image(v, "v"), layout.per_sample(damping, "damping")
        if problem.is_empty:
            return layout.unpack(v)
        if problem.data.exact_step is not None:
            return layout.unpack(problem.data.exact_step(v, epsilon))
        check_positive(damping, "damping, for an operator without an exact data step,")
        tol = torch.finfo(v.dtype).eps ** _DIGITS if tol is None else tol
        return layout.unpack(_iterated(problem, v, epsilon, tol, max_iter))


def _iterated(problem: Problem, v: Tensor, damping: Tensor, tol: float, max_iter: int) -> Tensor:
    def warn() -> None:
        warnings.warn(
            f"data_consistency stopped at max_iter={max_iter} before it met tol={tol:.1g}; "
            "raise damping, max_iter or tol",
            ConvergenceWarning,
            stacklevel=6,
        )

    def solve(right: Tensor) -> Tensor:
        """(AᵀA + damping · I)⁻¹ right."""
        system = System(problem.A.gram, None, damping)
        found = conjugate_gradients(problem.layout, system, right, max_iter, tol, damping)
        if tol:
            report_if(found.unfinished, warn)
        return found.x

    def pull(u: Tensor) -> Tensor:
        return problem.A.H(problem.f - problem.A(u))

    if torch.compiler.is_compiling() and tol:  # a trace could not stop early
        return torch.compiler.disable(_iterated)(problem, v, damping, tol, max_iter)
    if not is_concrete(v):
        return v + solve(pull(v))
    with torch.no_grad():
        u = v + solve(pull(v))
    if not torch.is_grad_enabled():
        return u
    # u makes this residual vanish, so du = (AᵀA + damping · I)⁻¹ d residual.
    return with_gradient(u, [pull(u) + damping * (v - u)], lambda g: [solve(g)], _REFUSAL)

"""The data step, for use in networks of one's own."""

from typing import Any

from torch import Tensor

from torchtv.common.checks import check_count, check_positive
from torchtv.common.tensors import Number, as_float
from torchtv.fidelities.squares import Squares
from torchtv.problem.data_term import DataTerm
from torchtv.problem.inputs import one_call
from torchtv.problem.model import Model
from torchtv.problem.packed_operator import PackedOperator
from torchtv.problem.problem import Problem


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
    if isinstance(A, PackedOperator):  # `problem.A`, in a solver's step
        return DataTerm(A, Squares(f, None)).step(v, damping, tol=tol, max_iter=max_iter)
    v = as_float(v, "v")
    if v.is_complex() and isinstance(f, Tensor):  # a real operator acts on both parts
        f = as_float(f, "f")
        f = f.to(f.dtype.to_complex())
    with one_call(f):
        problem = Problem(f, A, Model())
        layout = problem.layout
        v, epsilon = problem.layout.checked_image(v, "v"), layout.per_sample(damping, "damping")
        if problem.is_empty:
            return layout.unpack(v)
        if problem.data.exact_step is None:
            check_positive(damping, "damping, for an operator without an exact data step,")
        return layout.unpack(problem.data.step(v, epsilon, tol=tol, max_iter=max_iter))

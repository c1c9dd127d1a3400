"""Operators from other libraries, recognised by their methods so that none is imported."""

import contextlib
import math
import weakref
from typing import Any, Protocol

import torch
from torch import Tensor

from torchtv.common.tensors import as_tensor, match_precision
from torchtv.kernels.recording import needs_only_shapes
from torchtv.operators.base import Operator
from torchtv.operators.core.cache import Cache
from torchtv.operators.sensing.dense import check_matrix_shape

#: A physics is wrapped anew for each call, but need be probed only once.
_CACHES: weakref.WeakKeyDictionary[Any, Cache] = weakref.WeakKeyDictionary()


class LinearPhysics(Protocol):
    def A(self, x: Tensor) -> Tensor: ...

    def A_adjoint(self, y: Tensor) -> Tensor: ...


#: What a solver or a network takes as A.
OperatorLike = Operator | LinearPhysics


class SciPy(Operator):
    """A SciPy or PyLops `LinearOperator` of shape (m, pixels): `(..., *shape)` to `(..., m)`.

    Data passes through NumPy on the CPU. Gradients flow to the input, through the adjoint.

    >>> from scipy.sparse.linalg import aslinearoperator
    >>> A = operators.SciPy(aslinearoperator(torch.ones(2, 6).numpy()), (2, 3))
    >>> A(torch.ones(2, 3))
    tensor([6., 6.])
    """

    opaque = True

    def __init__(self, operator: Any, shape: tuple[int, ...]) -> None:
        super().__init__(shape, None)
        if not (hasattr(operator, "matvec") and hasattr(operator, "rmatvec")):
            raise TypeError(
                f"operator must be a LinearOperator, got {type(operator).__name__}; "
                "for a matrix use operators.Dense or operators.Sparse"
            )
        check_matrix_shape(operator.shape, math.prod(self.shape), f"an image of shape {self.shape}")
        self.operator = operator
        self.measurement_shape = (int(operator.shape[0]),)

    def _forward(self, x: Tensor) -> Tensor:
        return _ThroughNumPy.apply(x.flatten(-self.ndim), self.operator, False)

    def _adjoint(self, f: Tensor) -> Tensor:
        return _ThroughNumPy.apply(f, self.operator, True).unflatten(-1, self.shape)


class _ThroughNumPy(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, operator: Any, adjoint: bool) -> Tensor:
        if needs_only_shapes() or x.numel() == 0:
            return x.new_zeros(*x.shape[:-1], operator.shape[adjoint])
        if torch.compiler.is_exporting():
            raise RuntimeError("NumPy code cannot be exported; use operators.Sparse or Dense")
        multiply = operator.rmatvec if adjoint else operator.matvec
        vectors = x.reshape(-1, x.shape[-1]).numpy(force=True)
        result = torch.stack([as_tensor(multiply(vector), "the result") for vector in vectors])
        return match_precision(result, x).to(x.device).reshape(*x.shape[:-1], -1).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Any, bool], output: Tensor) -> None:
        ctx.operator, ctx.adjoint, ctx.real = *inputs[1:], not inputs[0].is_complex()

    @staticmethod
    def vmap(_: Any, dims: Any, x: Tensor, operator: Any, adjoint: bool) -> tuple[Tensor, int]:
        return _ThroughNumPy.apply(x.movedim(dims[0], 0), operator, adjoint), 0

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        pulled = _ThroughNumPy.apply(gradient, ctx.operator, not ctx.adjoint)
        return pulled.real if ctx.real else pulled, None, None


class Physics(Operator):
    """A DeepInverse `LinearPhysics`, whose images are `(B, C, H, W)` or `(B, C, D, H, W)`."""

    opaque = True
    mixes_channels = True

    def __init__(self, physics: Any, f: Tensor) -> None:
        super().__init__(tuple(physics.A_adjoint(f).shape[2:]), None)
        self.physics, self._data_ndim = physics, getattr(f, "ndim", 2) - 1
        if not torch.compiler.is_compiling():
            with contextlib.suppress(TypeError):  # not every object can be a key
                self._cache = _CACHES.setdefault(physics, self._cache)

    def _forward(self, x: Tensor) -> Tensor:
        return _as_one_batch(self.physics.A, x, self.ndim)

    def _adjoint(self, f: Tensor) -> Tensor:
        return _as_one_batch(self.physics.A_adjoint, f, self._data_ndim)


def _as_one_batch(apply: Any, x: Tensor, ndim: int) -> Tensor:
    """DeepInverse takes exactly one leading dimension."""
    if x.ndim == ndim + 1:
        return apply(x)
    y = apply(x.reshape(-1, *x.shape[-ndim:]))
    return y.reshape(*x.shape[:-ndim], *y.shape[1:])


def for_images(A: Any, x: Tensor) -> Operator:
    """As `as_operator`, where there is one image `(C, H, W)` and no measurements yet."""
    is_physics = hasattr(A, "A") and hasattr(A, "A_adjoint")
    return as_operator(A, A.A(x[None]) if is_physics else x)


class StackedPhysics(Physics):
    """DeepInverse's stacked physics, with its list of measurements flattened into one tensor."""

    def __init__(self, physics: Any, f: Any) -> None:
        super().__init__(physics, f)
        self._kind, self._shapes = type(f), [part.shape[1:] for part in f]

    def join(self, parts: Any) -> Tensor:
        return torch.cat([part.flatten(1) for part in parts], 1)

    def _forward(self, x: Tensor) -> Tensor:
        return self.join(self.physics.A(x))

    def _adjoint(self, f: Tensor) -> Tensor:
        pieces = f.split([shape.numel() for shape in self._shapes], 1)
        parts = [piece.unflatten(1, shape) for piece, shape in zip(pieces, self._shapes)]
        return self.physics.A_adjoint(self._kind(parts))


def as_operator(A: Any, f: Tensor) -> Operator:
    """Accept an `Operator` or a DeepInverse `LinearPhysics`, and name the wrapper for the rest."""
    if isinstance(A, Operator):
        return A.fitted_to(f)
    if hasattr(A, "A") and hasattr(A, "A_adjoint"):
        return Physics(A, f)
    wrapper = "Dense(A, shape)"
    if hasattr(A, "matvec"):
        wrapper = "SciPy(A, shape)"
    elif hasattr(A, "tocoo") or getattr(A, "layout", torch.strided) != torch.strided:
        wrapper = "Sparse(A, shape)"
    elif callable(A):
        wrapper = "Function(A, adjoint, shape)"
    raise TypeError(
        f"A must be a torchtv operator or a DeepInverse LinearPhysics, got {type(A).__name__}; "
        f"wrap it as operators.{wrapper}"
    )

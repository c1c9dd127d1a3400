"""From what the caller passed to measurements and an operator that can be trusted."""

import contextlib
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._checks import all_finite, check_finite
from torchtv._tensors import as_float, complex_dtype, full_precision, is_concrete
from torchtv.operators.base import Operator
from torchtv.operators.cache import checked_once
from torchtv.operators.combined import Stack
from torchtv.operators.foreign import StackedPhysics, as_operator
from torchtv.operators.masks import Subset

#: Projectors that interpolate differently each way stay below this; a wrong scale or a missing
#: flip or conjugate lies above it.
_ADJOINT_MISMATCH = 0.2


def solving(f: Any) -> AbstractContextManager[Any]:
    """The context of one solve: full precision, and operators that do not change."""
    like = f if isinstance(f, Tensor) else torch.empty(0, device="cpu")
    return full_precision(like) if torch.compiler.is_compiling() else _solving(like)


@contextlib.contextmanager
def _solving(like: Tensor) -> Iterator[None]:
    with full_precision(like), checked_once():
        yield


def checked_inputs(f: Any, A: Any) -> tuple[Tensor, Operator, Tensor]:
    """f, the operator, and an example of its images."""
    if hasattr(A, "physics_list") and not isinstance(f, Tensor):
        A = StackedPhysics(A, f)
    if isinstance(A, StackedPhysics) or (isinstance(A, Stack) and isinstance(f, list | tuple)):
        f = A.join(f)
    f, keep = _unmasked(f)
    operator = as_operator(A, f)
    operator.check_measurements(f)
    if keep is not None:
        operator = Subset(operator, keep)
    if is_concrete(f) and not all_finite(f):  # what is not measured may be anything
        measured = operator.measured(operator.image_like(torch.zeros_like(f)))
        f = torch.where(measured | f.isfinite(), f, 0)
        check_finite(f, "f", "; to leave entries out, pass a NumPy masked array or use a Mask")
    image = operator.image_like(f)
    if image.numel() and not f.is_complex() and operator.flat_response(image).is_complex():
        f = f.to(complex_dtype(f))
    if image.numel() and is_concrete(f):
        _test_adjoint(operator.inner if isinstance(operator, Subset) else operator, image)
    return f, operator, image


def _unmasked(f: Any) -> tuple[Tensor, Tensor | None]:
    """The data with zeros for masked entries, and which entries are not masked, if any is."""
    if isinstance(f, list | tuple) and any(map(np.ma.isMaskedArray, f)):
        f = np.ma.stack(f)
    if isinstance(f, Tensor):
        if not hasattr(f, "get_mask"):
            return as_float(f, "f"), None
        return as_float(f.to_tensor(0), "f"), f.get_mask()  # type: ignore[attr-defined]
    if not np.ma.is_masked(f):
        return as_float(f, "f"), None
    return as_float(f.filled(0), "f"), torch.from_numpy(~np.ma.getmaskarray(f))


def _test_adjoint(operator: Operator, image: Tensor) -> None:
    """Once, for adjoints that others wrote."""
    if operator._cache.adjoint_tested:
        return
    if not operator.is_built_in:
        left, right = operator.adjoint_products(image)
        if not abs(left - right) <= _ADJOINT_MISMATCH * max(abs(left), abs(right)):
            warnings.warn(
                f"A's adjoint does not match its forward map: <Ax, y> = {left:.4g} but "
                f"<x, adjoint(y)> = {right:.4g}, so the image will be wrong. An inverse is not an "
                "adjoint; mend it until A.check_adjoint() passes, or pass adjoint=None to Function",
                stacklevel=6,
            )
    operator._cache.adjoint_tested = True

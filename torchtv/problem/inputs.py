"""From what the caller passed to measurements and an operator that can be trusted."""

import contextlib
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv.common.checks import (
    all_finite,
    broadcasts_to,
    check_finite,
    check_positive,
    check_same_device,
    checked_once,
)
from torchtv.common.devices import is_plain, may_wait
from torchtv.common.exporting import building_once
from torchtv.common.probing import adjoint_products, check_linear
from torchtv.common.shortcuts import is_self_contained
from torchtv.common.tensors import (
    as_float,
    complex_dtype,
    full_precision,
    is_concrete,
    is_tracked,
    real_dtype,
)
from torchtv.operators.base import Operator
from torchtv.operators.centring import Centred
from torchtv.operators.masks import Weighted
from torchtv.operators.wrappers.combined import Stack
from torchtv.operators.wrappers.foreign import StackedPhysics, as_operator

#: Projectors that interpolate differently each way stay below this; a wrong scale or a missing
#: flip or conjugate lies above it.
_ADJOINT_MISMATCH = 0.2


def one_call(precise: Any = None) -> AbstractContextManager[Any]:
    """Within it operators do not change, and checks on a device wait until its end.

    Autocast is off on the device of `precise`, if that is given.
    """
    precision = contextlib.nullcontext() if precise is None else full_precision(precise)
    return precision if torch.compiler.is_dynamo_compiling() else _one_call(precision)


@contextlib.contextmanager
def _one_call(precision: AbstractContextManager[Any]) -> Iterator[None]:
    with building_once() if torch.compiler.is_compiling() else checked_once(), precision:
        yield


def checked_inputs(
    f: Any, A: Any, data_weight: Any = None
) -> tuple[Tensor, Operator, Tensor, Tensor | None]:
    """f, the operator, an example of its images, and the weights in the shape of f."""
    if hasattr(A, "physics_list") and not isinstance(f, Tensor):
        A = StackedPhysics(A, f)
    if isinstance(A, StackedPhysics) or (isinstance(A, Stack) and isinstance(f, list | tuple)):
        f = A.join(f)
        data_weight = A.join(data_weight) if isinstance(data_weight, list | tuple) else data_weight
    f, keep = _unmasked(f)
    operator = as_operator(A, f)
    operator.check_measurements(f)
    if keep is not None:
        operator = Weighted(operator, keep)
    weight = None if data_weight is None else _checked_weight(data_weight, f)
    if weight is not None and not is_tracked(weight):  # a trained weight needs to see its value
        f = f.masked_fill(weight == 0, 0)
    if is_concrete(f) and not (is_plain(f) and all_finite(f)):
        measured = operator.measured(operator.image_like(torch.zeros_like(f)))
        measured = measured if weight is None else measured & (weight > 0)
        f = torch.where(measured | f.isfinite(), f, 0)  # what is not measured may be anything
        check_finite(
            f,
            "f",
            "; to leave entries out, pass a NumPy masked array, use a Mask "
            "or give them a data_weight of 0",
        )
    image = operator.image_like(f)
    if image.numel() and not f.is_complex() and operator.flat_response(image).is_complex():
        f = f.to(complex_dtype(f))
    if image.numel() and may_wait(f):
        _test_adjoint(operator.inner if isinstance(operator, Weighted) else operator, image)
    return f, operator, image, weight


def without_offset(f: Any, A: Any, data_weight: Any) -> tuple[Tensor, Centred, Tensor]:
    """f and A with their means taken off, and the mean of f."""
    f, operator, image, weight = checked_inputs(f, A, data_weight)
    seen = operator.measured(image).to(real_dtype(f))
    centred = Centred(operator, seen, weight, f.ndim - (image.ndim - operator.ndim))
    return centred.centre(f), centred, centred.mean(f)


def _checked_weight(value: Any, f: Tensor) -> Tensor:
    weight = as_float(value, "data_weight")
    check_positive(weight, "data_weight", or_zero=True)
    if weight.ndim:
        check_same_device(weight, "data_weight", f, "f")
    if not broadcasts_to(weight.shape, f.shape):
        raise ValueError(
            f"data_weight must broadcast to the shape of f, {tuple(f.shape)}, "
            f"got {tuple(weight.shape)}"
        )
    return weight.to(f.device, real_dtype(f)).expand(f.shape)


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
    """Once, unless all of its parts vouch for theirs."""
    if operator._cache.adjoint_tested:
        return
    if not is_self_contained(operator):
        check_linear(operator, operator._probe(image))
        left, right = adjoint_products(operator, operator.adjoint, operator._probe(image))
        if not abs(left - right) <= _ADJOINT_MISMATCH * max(abs(left), abs(right)):
            warnings.warn(
                f"A's adjoint does not match its forward map: <Ax, y> = {left:.4g} but "
                f"<x, adjoint(y)> = {right:.4g}, so the image will be wrong. An inverse is not an "
                "adjoint; mend it until A.check_adjoint() passes, or pass adjoint=None to Function",
                stacklevel=6,
            )
    operator._cache.adjoint_tested = True

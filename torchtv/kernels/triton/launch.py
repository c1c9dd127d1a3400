"""Launching a Triton kernel, in a way that fake tensors and dispatch modes can follow."""

import ast
import contextlib
import importlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtv.common.internals import is_intercepted
from torchtv.common.tensors import is_traced, match_precision
from torchtv.kernels.dispatch import BuildError, reason

BLOCK, WARPS = 1024, 8  # entries to a program: four for each thread


def blocks(size: int, block: int = BLOCK) -> int:
    if size > 2**31 - BLOCK:
        raise BuildError(f"one image has {size} entries, more than 32-bit offsets reach")
    return -(-size // block)


def launch(
    kernel: Any,
    programs: int,
    inputs: Sequence[Tensor | None],
    outputs: Sequence[Tensor | None],
    *numbers: float,
    **constants: Any,
) -> None:
    """`kernel(*inputs, *outputs, *numbers, **constants)`. Outputs must be contiguous."""
    like = next(x for x in outputs if x is not None)
    reads = [None if x is None else _readable(x, like) for x in inputs]
    writes = [x if x is None or not x.is_complex() else torch.view_as_real(x) for x in outputs]
    if is_traced(like) or is_intercepted():
        given = [x for x in writes if x is not None]
        places = [x is not None for x in writes]
        call = repr((kernel.fn.__module__, kernel.fn.__name__, places, constants))
        _operation(call, programs, reads, given, list(numbers))
    else:
        run(kernel, programs, reads, writes, numbers, constants)


def run(kernel: Any, programs: int, reads: Any, writes: Any, numbers: Any, constants: Any) -> None:
    device = next(x for x in writes if x is not None).device
    try:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            kernel[(programs,)](*reads, *writes, *numbers, **constants, num_warps=WARPS)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # compilers and drivers have no common type
        raise BuildError(reason(error)) from error


def _readable(x: Tensor, like: Tensor) -> Tensor:
    if x.is_floating_point() or x.is_complex():
        x = match_precision(x, like).resolve_conj().resolve_neg()
    return torch.view_as_real(x.contiguous()) if x.is_complex() else x.contiguous()


@torch.library.custom_op(
    f"{__name__.partition('.')[0]}::launch",
    mutates_args=["outputs"],
    schema="(str call, int programs, Tensor?[] inputs, Tensor(a!)[] outputs, Scalar[] numbers)"
    " -> ()",
)
def _operation(call: str, programs: int, inputs: Any, outputs: Any, numbers: Any) -> None:
    module, name, places, constants = ast.literal_eval(call)
    given = iter(outputs)
    writes = [next(given) if present else None for present in places]
    run(
        getattr(importlib.import_module(module), name), programs, inputs, writes, numbers, constants
    )


@_operation.register_fake
def _(*arguments: Any) -> None:
    return None

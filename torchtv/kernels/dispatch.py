"""The one place that chooses among a formula, its CPU kernel and its Triton kernel.

Kernels come in families, one to a file. A family's twins are the functions of the same names in the
file of the same name in `cpu/` or `triton/`. At its first use on a device, a family runs a small
example both ways. If it cannot be built or disagrees, the formulas take over, with one warning.
"""

import contextlib
import functools
import importlib
import importlib.util
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torchtv.common.devices import EMULATING_GPU, is_plain, may_wait
from torchtv.common.internals import FakeTensor, is_transformed, without_modes
from torchtv.common.tensors import full_precision, generator, real_dtype
from torchtv.kernels.recording import is_recording, recorded

F = TypeVar("F", bound=Callable[..., Any])
#: Gives uniform random numbers of a shape.
Draw = Callable[..., Tensor]
#: Draws inputs for images of a given side, and returns a call of the family's primitives on them.
Example = Callable[[Draw, int], Callable[[], Sequence[Tensor]]]

FAMILIES: dict[str, "Family"] = {}
#: In roundings of the largest entry. Right kernels stay below 100; one wrong pixel is far above.
ALLOWED_ROUNDINGS = 1000
_EXAMPLE_SIDE = 18  # more than a vector, and no power of two

enabled = os.environ.get("TORCHTV_KERNELS") != "0"
_NUMBA_ALLOWED = os.environ.get("NUMBA_DISABLE_JIT") != "1"
_warned: set[str] = set()


class _Choices(threading.local):
    #: The twins of the families whose choice stands, for as long as `choosing_once` lasts.
    fixed: dict["Family", ModuleType | None] | None = None
    on_trial = False


_choices = _Choices()


@contextlib.contextmanager
def choosing_once(
    fixed: dict["Family", ModuleType | None] | None = None, on_trial: bool = False
) -> Iterator[None]:
    """For a stretch whose tensors are all alike, each family keeps its first choice."""
    outer = _choices.fixed, _choices.on_trial
    _choices.fixed, _choices.on_trial = fixed or {}, on_trial
    try:
        yield
    finally:
        _choices.fixed, _choices.on_trial = outer


class BuildError(RuntimeError):
    """A kernel could not be compiled or loaded."""


def back_end(x: Tensor) -> str | None:
    """The folder whose kernels may work on `x`, if any."""
    if not enabled:
        return None
    if is_plain(x):
        return "cpu" if _NUMBA_ALLOWED else None
    if is_transformed(x) or type(x) not in (Tensor, nn.Parameter, FakeTensor):
        return None
    return "triton" if (x.is_cuda or (EMULATING_GPU and x.is_cpu)) and _has_triton() else None


@functools.cache
def _has_triton() -> bool:
    try:
        return importlib.util.find_spec("triton") is not None
    except ValueError:
        return False


class Family:
    """The primitives of one file, which are checked and given up together."""

    def __init__(self, module: str, example: Example, back_ends: Sequence[str] = ()) -> None:
        self.name, self.example = module.rpartition(".")[2], example
        self.back_ends = back_ends or ("cpu", "triton")
        self.has_gradients = False
        self._checked: dict[tuple[Any, ...], ModuleType | None] = {}
        FAMILIES[self.name] = self

    def primitive(self, formula: F, differentiable: bool = False) -> F:
        """Decorate a formula. A twin returns `NotImplemented` for arguments that it lacks."""
        name = formula.__name__

        @functools.wraps(formula)
        def choose(*arguments: Any) -> Any:
            if torch.compiler.is_compiling():
                return recorded(choose, *arguments) if is_recording() else formula(*arguments)
            x = arguments[0] if isinstance(arguments[0], Tensor) else arguments[1]
            tracked = torch.is_grad_enabled() and any(
                [isinstance(y, Tensor) and y.requires_grad for y in arguments]
            )
            twins = None if tracked and not differentiable else self.twins(x, tracked)
            if twins is not None and tracked:
                return _WithBackwardKernel.apply(self, twins, formula, *arguments)
            result = NotImplemented if twins is None else self.run(twins, name, arguments)
            return formula(*arguments) if result is NotImplemented else result

        return cast(F, choose)

    def differentiable(self, formula: F) -> F:
        """As `primitive`, with a twin `NAME_backward(wanted, gradient, result, *arguments)` too."""
        self.has_gradients = True
        return self.primitive(formula, differentiable=True)

    def twins(self, x: Tensor, gradients: bool = False) -> ModuleType | None:
        """The kernels for tensors like `x`, if they have passed their check."""
        if (fixed := _choices.fixed) is None:
            return self._choose(x, gradients)
        if self not in fixed:
            fixed[self] = None if _choices.on_trial else self._choose(x, gradients)
        return fixed[self]

    def _choose(self, x: Tensor, gradients: bool) -> ModuleType | None:
        kind = back_end(x)
        if kind is None or kind not in self.back_ends or not x.numel():
            return None
        key = (kind, x.device, x.dtype is torch.float64 or x.dtype is torch.complex128, gradients)
        if key not in self._checked:
            if isinstance(x, FakeTensor):
                return self._load(kind)
            if not may_wait(x):
                return None
            self._checked[key] = self._check(kind, x, gradients)
        return self._checked[key]

    def run(self, twins: ModuleType, name: str, arguments: Sequence[Any]) -> Any:
        twin = getattr(twins, name, None)
        try:
            return NotImplemented if twin is None else twin(*arguments)
        except BuildError as error:  # of a variant that the example does not use
            if _choices.on_trial:
                raise
            (_choices.fixed or {}).pop(self, None)
            self._checked = {k: None if x is twins else x for k, x in self._checked.items()}
            _warn(self.name, twins.__name__.split(".")[-2], f"cannot be built ({error})")
            return NotImplemented

    def trials(
        self, like: Tensor, side: int, gradients: bool
    ) -> list[Callable[[], Sequence[Tensor]]]:
        """The example by the kernels, and by the formulas."""
        source, leaves = generator(0), []

        def draw(*shape: int) -> Tensor:
            x = torch.rand(shape, generator=source, dtype=real_dtype(like), device="cpu")
            leaves.append(x.to(like.device).requires_grad_(gradients))
            return leaves[-1]

        def attempt(twins: dict["Family", Any]) -> Sequence[Tensor]:
            with _apart_from_the_caller(like, twins):
                results = call()
                if not gradients:
                    return results
                return [
                    *results,
                    *torch.autograd.grad(results, leaves, [*map(Tensor.sin, results)]),
                ]

        with _apart_from_the_caller(like, {}):
            call = self.example(draw, side)
            twins = self._load(back_end(like))
        return [functools.partial(attempt, x) for x in ({self: twins}, {})]

    def _load(self, kind: str | None) -> ModuleType:
        return importlib.import_module(f"{__package__}.{kind}.{self.name}")

    def _check(self, kind: str, like: Tensor, gradients: bool) -> ModuleType | None:
        try:
            error = disagreement(
                *[trial() for trial in self.trials(like, _EXAMPLE_SIDE, gradients)]
            )
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:  # compilers and drivers have no common type
            _warn(self.name, kind, f"cannot be built ({reason(failure)})")
            return None
        if error <= ALLOWED_ROUNDINGS * torch.finfo(real_dtype(like)).eps:
            return self._load(kind)
        _warn(self.name, kind, f"disagree with their formulas by {error:.1e}")
        return None


def disagreement(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The largest error, relative to the largest entry of its tensor; NaN if there is one."""
    with without_modes(), torch.no_grad():
        errors = [(x - y).abs().max() / y.abs().max() for x, y in zip(found, expected, strict=True)]
        return float(torch.stack(errors).max())


def reason(error: Exception) -> str:
    lines = str(error).strip().splitlines() or [""]
    return lines[-1] if isinstance(error, BuildError) else f"{type(error).__name__}: {lines[-1]}"


def _warn(family: str, kind: str, trouble: str) -> None:
    """Once for each cause, since a missing compiler fails every family alike."""
    if (cause := trouble.partition(":")[0]) not in _warned:
        _warned.add(cause)
        warnings.warn(
            f"torchtv's {kind} kernels for {family} {trouble}, so the slower PyTorch formulas run "
            "in their place; `torchtv check` prints a report to send us",
            stacklevel=1,
        )


@contextlib.contextmanager
def _apart_from_the_caller(like: Tensor, twins: dict[Family, Any]) -> Iterator[None]:
    """The first use may come under any mode, or inside a checkpoint that counts saved tensors."""
    with (
        choosing_once(dict(twins), on_trial=True),
        without_modes(),
        torch.inference_mode(False),
        torch.enable_grad(),
        full_precision(like),
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach),
    ):
        yield


class _WithBackwardKernel(torch.autograd.Function):
    """A twin and its backward twin. A backward pass that is recorded uses the formula."""

    @staticmethod
    def forward(ctx: Any, family: Family, twins: ModuleType, formula: Any, *arguments: Any) -> Any:
        result = family.run(twins, formula.__name__, arguments)
        result = formula(*arguments) if result is NotImplemented else result
        ctx.family, ctx.twins, ctx.formula = family, twins, formula
        ctx.others = [None if isinstance(x, Tensor) else x for x in arguments]
        ctx.save_for_backward(result, *[x if isinstance(x, Tensor) else None for x in arguments])
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (result, *tensors), wanted = ctx.saved_tensors, ctx.needs_input_grad[3:]
        arguments = [other if x is None else x for x, other in zip(tensors, ctx.others)]
        is_second = torch.is_grad_enabled()
        if not is_second and ctx.family.twins(gradient, True) is ctx.twins:
            name = f"{ctx.formula.__name__}_backward"
            found = ctx.family.run(ctx.twins, name, (wanted, gradient, result, *arguments))
            if found is not NotImplemented:
                return None, None, None, *found
        with torch.enable_grad():
            # Views keep one argument's gradient apart from another's that derives from it.
            arguments = [x.view_as(x) if needed else x for x, needed in zip(arguments, wanted)]
            inputs = [x for x, needed in zip(arguments, wanted) if needed]
            result = ctx.formula(*arguments)
        pulled = iter(torch.autograd.grad(result, inputs, gradient, create_graph=is_second))
        return None, None, None, *(next(pulled) if needed else None for needed in wanted)

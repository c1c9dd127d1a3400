"""Argument checks whose errors name the argument, what was expected and what came."""

import cmath
import contextlib
import numbers
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtv.common.devices import is_plain, may_wait

this_call = threading.local()


class ConvergenceWarning(UserWarning):
    """A solver used up `max_iter` iterations before it met `tol`.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=torchtv.ConvergenceWarning):
    ...     A = operators.PartialDCT((16, 16))
    ...     preview = torchtv.IADM(max_iter=3)(A(torchtv.phantom(16)), A)
    """


@contextlib.contextmanager
def checked_once() -> Iterator[None]:
    """Within this, operators do not change, and are compared with their caches only once.

    What `report_if` is asked of a device is read in one go, at the end.
    """
    outer = getattr(this_call, "pending", None), getattr(this_call, "usable", None)
    pending: list[Any] = []
    this_call.pending, this_call.usable = pending, {}
    try:
        yield
    finally:  # after an error too, whose cause may be among them
        this_call.pending, this_call.usable = outer
        if pending:
            flags = torch.stack([flag.to(pending[0][0].device) for flag, _ in pending]).tolist()
            for flag, (_, report) in zip(flags, pending):
                if flag:
                    report()


def report_if(trouble: Tensor, report: Callable[[], object]) -> None:
    """Call `report`, which raises or warns, if any entry is true and the host may know it."""
    if is_plain(trouble):
        if trouble.any():
            report()
    elif may_wait(trouble):
        if (pending := getattr(this_call, "pending", None)) is not None:
            pending.append((trouble.any(), report))
        elif trouble.any():
            report()


def check_finite(x: Tensor, name: str, hint: str = "") -> None:
    def refuse() -> None:
        count = int((~torch.isfinite(x)).sum())
        raise ValueError(
            f"{name} must be finite, got NaN or infinity in {count} of {x.numel()} entries; "
            f"remove or replace them{hint}"
        )

    report_unless_finite(x, refuse)


def report_unless_finite(x: Tensor, report: Callable[[], object]) -> None:
    if may_wait(x) and not (is_plain(x) and all_finite(x)):
        report_if(~x.isfinite(), report)


def all_finite(x: Tensor) -> bool:
    # A finite sum settles it in one cheap pass; an infinite one may be mere overflow.
    return cmath.isfinite(x.detach().sum().item()) or bool(x.isfinite().all())


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> None:
    """Require a finite positive number, or a tensor of them."""

    def check(number: float) -> None:
        if not (0 < number < float("inf") or (or_zero and number == 0)):
            kind = "non-negative" if or_zero else "positive"
            raise ValueError(f"{name} must be finite and {kind}, got {number:g}")

    if isinstance(value, numbers.Real):
        check(float(value))
    elif not isinstance(value, Tensor) or value.is_complex():
        raise TypeError(f"{name} must be a real number or tensor, got {value!r}")
    elif may_wait(value) and value.numel():
        low, high = torch.aminmax(value.detach())
        fits = (low >= 0 if or_zero else low > 0) & high.isfinite()
        report_if(~fits, lambda: check(float(low if high.isfinite() else high)))


def check_fixed(value: Any, name: str) -> None:
    if isinstance(value, nn.Parameter) or getattr(value, "requires_grad", False):
        raise TypeError(f"{name} is fixed and gets no gradient; pass plain numbers")


def check_count(value: Any, name: str, minimum: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")


def check_choice(value: Any, name: str, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_options(given: Iterable[str], known: Sequence[str]) -> None:
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"there is no option {', '.join(unknown)}; choose from {', '.join(known)}")


def check_ratio(ratio: Any) -> None:
    if not isinstance(ratio, numbers.Real) or not 0 < float(ratio) <= 1:
        raise ValueError(f"ratio must be in (0, 1], such as 0.3 for 30%, got {ratio!r}")


def check_same_device(x: Tensor, name: str, other: Tensor, other_name: str) -> None:
    if x.device != other.device:
        raise ValueError(
            f"{name} is on {x.device} but {other_name} is on {other.device}; "
            "move both to one device with .to(device)"
        )


def image_shape(shape: Any) -> tuple[int, ...]:
    """Validate (n,), (H, W) or (D, H, W)."""
    if (
        not isinstance(shape, Sequence)
        or len(shape) not in (1, 2, 3)
        or not all(isinstance(size, numbers.Integral) and int(size) > 0 for size in shape)
    ):
        raise ValueError(f"shape must be (n,), (H, W) or (D, H, W), each above 0, got {shape!r}")
    return tuple(int(size) for size in shape)


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(target))
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)

"""Argument checks whose errors name the argument, what was expected and what came."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import is_concrete


def check_finite(x: Tensor, name: str, hint: str = "") -> None:
    if is_concrete(x) and not all_finite(x):
        count = int((~torch.isfinite(x)).sum())
        raise ValueError(
            f"{name} must be finite, got NaN or infinity in {count} of {x.numel()} entries; "
            f"remove or replace them{hint}"
        )


def all_finite(x: Tensor) -> bool:
    # A finite sum settles it in one cheap pass; an infinite one may be mere overflow.
    return bool(x.detach().sum().isfinite()) or bool(x.isfinite().all())


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> None:
    """Require a finite positive number, or a tensor of them."""
    expected = f"{name} must be finite and {'non-negative' if or_zero else 'positive'}"
    if isinstance(value, Tensor) and not value.is_complex():
        if not is_concrete(value) or value.numel() == 0:
            return
        extremes = [extreme.item() for extreme in torch.aminmax(value.detach())]
    elif isinstance(value, numbers.Real):
        extremes = [float(value)]
    else:
        raise TypeError(f"{name} must be a real number or tensor, got {value!r}")
    for extreme in extremes:
        if not (0 < extreme < float("inf") or (or_zero and extreme == 0)):
            raise ValueError(f"{expected}, got {extreme:g}")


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

"""Each family of kernels against its formulas, on one device."""

import importlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch

from torchtv.kernels import dispatch

_FAMILIES = (
    "splitting",
    "prox",
    "norms",
    "pointwise",
    "cosine",
    "sampling",
    "projection",
    "filtering",
    "diagonal",
    "gating",
    "second_order",
)
_SECONDS = 0.3  # for which each is timed


class Finding(NamedTuple):
    name: str
    #: Why it cannot be used, if it cannot.
    trouble: str | None
    error: float = float("nan")
    seconds: float = float("nan")
    #: Of what it is compared with.
    other_seconds: float = float("nan")


def findings(like: torch.Tensor, side: int) -> Iterator[Finding]:
    kind = dispatch.back_end(like)
    for name in _FAMILIES:
        family = importlib.import_module(f"{__package__}.{name}").family
        for gradients in [False, True][: (1 + family.has_gradients) * (kind in family.back_ends)]:
            label = name + ", with gradients" * gradients
            try:
                trials = family.trials(like, side, gradients)
                error = dispatch.disagreement(*[trial() for trial in trials])
            except Exception as failure:  # compilers and drivers have no common type
                yield Finding(label, f"cannot be built: {dispatch.reason(failure)}")
                continue
            agrees = error <= dispatch.ALLOWED_ROUNDINGS * torch.finfo(like.dtype).eps
            times = [shortest_time(trial, like.device) for trial in trials]
            yield Finding(label, None if agrees else "disagrees", error, *times)


def shortest_time(job: Callable[[], Any], device: torch.device) -> float:
    times: list[float] = []
    while sum(times) < _SECONDS:
        started = time.perf_counter()
        job()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - started)
    return min(times)

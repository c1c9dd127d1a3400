"""A run's checkpoint: what it belongs to, how far it has come, and its best weights."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping, Sized
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchtv.common.files import FileError, guarding_inputs
from torchtv.common.internals import unwrapped
from torchtv.common.records import decoded, records_in
from torchtv.networks.saving import Checkpoint, fill, read_checkpoint, save_checkpoint
from torchtv.training.batches import Batches, Place

_LAST = "last/"  # the weights to go on from, if the file's own are earlier and better ones
_ROUNDING = 1e-3  # by which the same data may differ on another machine


class Progress:
    def __init__(self, net: nn.Module, path: Path | None, run: Mapping[str, Any]) -> None:
        self.net, self.path = unwrapped(net), path
        self.run = json.loads(json.dumps(run))
        self.network = _identity(self.net)
        self.data: list[Any] | None = None
        self.steps_done, self.place = 0, (0, 0)
        self.scores: dict[int, float] = {}
        self.best: dict[str, Tensor] | None = None

    def resume(self, batches: Batches) -> dict[str, Tensor]:
        """Load the checkpoint, if there is one, and return its optimisers' state."""
        if self.path is None:
            return {}
        self.data = _signature(batches)
        if not self.path.exists():
            return {}
        with guarding_inputs():  # the run's own checkpoint is there to be replaced
            header, weights, rest = read_checkpoint(self.path)
        self._check(record := header["training"], batches)
        last = {k.removeprefix(_LAST): rest.pop(k) for k in list(rest) if k.startswith(_LAST)}
        self.steps_done = record["steps_done"]
        self.place = record.get("place", (0, self.steps_done))
        self.scores = {int(k): x for k, x in record.get("scores", {}).items()}
        if not self.scores and record.get("validation_psnr") is not None:
            self.scores[self.steps_done] = record["validation_psnr"]
        fill(self.net, header, weights, self.path)
        self.best = self._weights() if self.scores else None
        if last:
            self.net.load_state_dict(last)
        return rest

    def validated(self, step: int, score: float) -> None:
        if score >= max(self.scores.values(), default=-math.inf):
            self.best = self._weights()
        self.scores[step] = score

    def save(self, step: int, place: Place, optimizer: dict[str, Tensor]) -> None:
        if self.path is None:
            return
        best = max(self.scores.values(), default=None)
        record = {"run": self.run, "network": self.network, "data": self.data, "place": place}
        record |= {"steps_done": step, "scores": self.scores, "validation_psnr": best}
        weights = self.best if self.scores.get(step) != best else None
        if weights is not None:
            optimizer = optimizer | {_LAST + k: x for k, x in self.net.state_dict().items()}
        save_checkpoint(Checkpoint(self.net, record, optimizer), self.path, weights)

    def keep_the_best(self) -> None:
        if self.best is not None:
            self.net.load_state_dict(self.best)

    def _weights(self) -> dict[str, Tensor]:
        return {k: x.detach().to("cpu", copy=True) for k, x in self.net.state_dict().items()}

    def _check(self, record: dict[str, Any] | None, batches: Batches) -> None:
        """Older checkpoints lack the newer entries."""
        assert self.path is not None
        if record is None or "run" not in record:
            raise FileError(self.path, "holds no training state; move it, or choose another name")
        faults = [
            f"{name} = {record['run'].get(name)}, not {value}"
            for name, value in self.run.items()
            if (record["run"].get(name) or None) != (value or None)
        ]
        stored = record.get("network", self.network)
        faults += [
            f"another network: {name or 'it'} was {stored.get(name)}, not {self.network.get(name)}"
            for name in stored | self.network
            if stored.get(name) != self.network.get(name)
        ]
        # A data set with a generator of its own never repeats, and so cannot be told from another.
        if _differ(record.get("data"), self.data) and not _differ(self.data, _signature(batches)):
            faults.append("other data, by its length or its first batch")
        if faults:
            raise FileError(
                self.path,
                f"was trained with {faults[0]}; repeat its settings to resume, or choose another "
                "name",
            )


def _identity(net: nn.Module) -> dict[str, Any]:
    """Each part's class, and the settings that are not among its weights."""
    kinds: dict[str, Any] = {name: type(part).__name__ for name, part in net.named_modules()}
    return kinds | {key: decoded(x) for key, x in records_in(net.state_dict()).items()}


def _signature(batches: Batches) -> list[Any] | None:
    """Words that must be equal, and then numbers that must be close; None for a single pass."""
    if isinstance(batches.loader, Iterator):
        return None
    with contextlib.closing(batches.from_place((0, 0))) as stream:
        first = next(stream)[1][0]
    tensors = [x.detach().cpu().flatten() for x in (first.f, first.x) if isinstance(x, Tensor)]
    data = getattr(batches.loader, "dataset", batches.loader)
    words = type(first.A).__name__, len(data) if isinstance(data, Sized) else None
    places = [torch.linspace(0, 1, len(x), device="cpu") for x in tensors]
    sizes = [float((x.abs() * w).norm()) for x, ramp in zip(tensors, places) for w in (1, ramp)]
    return [repr((*words, [len(x) for x in tensors])), *sizes]


def _differ(one: list[Any] | None, other: list[Any] | None) -> bool:
    if one is None or other is None:
        return False
    pairs = zip(one[1:], other[1:])
    return one[0] != other[0] or not all(math.isclose(*x, rel_tol=_ROUNDING) for x in pairs)

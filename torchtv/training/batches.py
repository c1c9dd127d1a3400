"""A loader's batches, such that all that is drawn for one depends on its place alone."""

import contextlib
import itertools
import random
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset

from torchtv.instruments.sample import Sample, batches_in

#: An epoch, and the batches of it that are done.
Place = tuple[int, int]


@contextlib.contextmanager
def own_draws(device: torch.device) -> Iterator[None]:
    """The caller's generators come back as they were."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


class Batches:
    def __init__(self, loader: Iterable[Any], run: str) -> None:
        self.loader, self.run = loader, run
        #: Workers that last have drawn for earlier epochs, so each batch brings its own seed.
        self._orders: list[tuple[object, ...]] = []
        self._lasting = _with_orders(loader, self._orders)

    def from_place(self, start: Place) -> Generator[tuple[Place, list[Sample]], None, None]:
        for epoch in itertools.count(start[0]):
            items, count = self._epoch(epoch, done := start[1] if epoch == start[0] else 0)
            while True:
                _reseed(self.run, epoch, count)
                if (item := next(items, None)) is None:
                    break
                if (count := count + 1) > done:
                    yield (epoch, count), batches_in(item)
            if not count:
                raise ValueError(
                    "the loader gives no more batches; pass one that can start again, like a "
                    "DataLoader"
                )

    def once(self) -> Iterator[Sample]:
        """Always with the same draws."""
        return (part for item in self._epoch(0, 0)[0] for part in batches_in(item))

    def own_count(self) -> int | None:
        """This rank's samples, without those by which a `DistributedSampler` evens the ranks."""
        sampler = getattr(getattr(self.loader, "batch_sampler", self.loader), "sampler", None)
        if not isinstance(sampler, DistributedSampler):
            return None
        return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]

    def _epoch(self, epoch: int, done: int) -> tuple[Iterator[Any], int]:
        """Its batches, and how many were skipped without being read."""
        loader: Any = self.loader
        _start_epoch(loader, epoch, _reseed(self.run, epoch))
        if self._lasting is not None:
            listed = enumerate(loader.batch_sampler or loader.sampler)
            self._orders[:] = [((self.run, epoch, k), indices) for k, indices in listed][done:]
            return iter(self._lasting), done
        if isinstance(loader, Sequence):
            return (loader[k] for k in range(done, len(loader))), done
        return iter(loader), 0


def _reseed(*parts: object) -> int:
    torch.manual_seed(seed := random.Random(repr(parts)).getrandbits(62))
    random.seed(seed)
    np.random.seed(seed % 2**32)
    return seed


def _start_epoch(part: object, epoch: int, seed: int) -> None:
    """For a loader, and for every sampler and data set within it."""
    if set_epoch := getattr(part, "set_epoch", None):
        set_epoch(epoch)
    if isinstance(source := getattr(part, "generator", None), torch.Generator):
        source.manual_seed(seed)
    inner = [getattr(part, name, None) for name in ("dataset", "sampler", "batch_sampler")]
    for x in (*inner, *getattr(part, "datasets", ())):
        if x is not None:
            _start_epoch(x, epoch, seed)


class _Ordered(Dataset[Any]):
    """Gives a whole batch for a seed and its indices."""

    def __init__(self, dataset: Any, collate: Callable[[Any], Any], is_batched: bool) -> None:
        self.dataset, self.collate, self.is_batched = dataset, collate, is_batched

    def __getitem__(self, order: tuple[tuple[object, ...], Any]) -> Any:
        (key, indices), data = order, self.dataset
        _reseed(*key)
        return self.collate([data[k] for k in indices] if self.is_batched else data[indices])


def _with_orders(loader: Any, orders: list[tuple[object, ...]]) -> DataLoader[Any] | None:
    if not getattr(loader, "persistent_workers", False):
        return None
    if isinstance(loader.dataset, IterableDataset):  # it has no indices
        return None
    names = "num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context"
    return DataLoader(
        _Ordered(loader.dataset, loader.collate_fn, loader.batch_sampler is not None),
        batch_size=None,
        sampler=orders,
        collate_fn=_as_it_is,
        generator=torch.Generator(),
        **{name: getattr(loader, name) for name in (*names, "prefetch_factor")},
        persistent_workers=True,
    )


def _as_it_is(batch: object) -> object:
    return batch

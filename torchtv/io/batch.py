"""Reconstruct a folder in batches, so that a killed or failed run loses nothing."""

import collections
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.common.files import EXPECTED_ERRORS, check_not_an_input, digest_of, remove_leftovers
from torchtv.io.images import Picture, write_image
from torchtv.io.lab import Reader
from torchtv.io.ledger import digest, is_finished, recording
from torchtv.io.measurements import Measurements

Reconstruct = Callable[[Measurements], Tensor]

_LEAST_BATCHES = 8  # so that a small folder still spreads over several ranks
_BATCH_BYTES = 2**27  # of measurements; a batch that reaches this is solved at once


class Job(NamedTuple):
    source: Path
    target: Path
    recipe: str


def plan(
    sources: list[Path],
    folder: Path,
    suffix: str,
    recipe: str,
    batch_size: int,
    rank: int,
    ranks: int,
) -> tuple[list[list[Job]], int]:
    """This rank's unfinished batches, and how many of its files are finished already.

    Batches are cut from the whole list, so they are the same for any number of ranks.
    """
    stems = collections.Counter(source.stem.lower() for source in sources)
    jobs = [
        (
            source,
            folder / f"{source.stem if stems[source.stem.lower()] == 1 else source.name}{suffix}",
        )
        for source in sources
    ]
    for _, target in jobs:  # or an input would pass for a finished result
        check_not_an_input(target)
    size = min(batch_size, math.ceil(len(jobs) / _LEAST_BATCHES))
    batches = [jobs[first : first + size] for first in range(0, len(jobs), size)][rank::ranks]
    remove_leftovers(folder, {target.name for batch in batches for _, target in batch})
    own = [[Job(*x, digest(recipe, _contents(x[0]))) for x in batch] for batch in batches]
    unfinished = [[x for x in batch if not is_finished(x.target, x.recipe)] for batch in own]
    return unfinished, sum(map(len, batches)) - sum(map(len, unfinished))


def _contents(source: Path) -> str | None:
    try:
        return digest_of(source)
    except OSError:  # reading it will say why
        return None


def run_batch(
    jobs: list[Job], read: Reader, reconstruct: Reconstruct
) -> Iterator[tuple[Path, Exception | None]]:
    """Yield each source with the error that it met, if any."""
    group: list[tuple[Job, Measurements]] = []
    for job in jobs:
        try:
            data = read(job.source)
        except EXPECTED_ERRORS as error:
            yield job.source, error
            continue
        if group and (
            not _stackable(group[0][1], data) or len(group) * data.f.nbytes > _BATCH_BYTES
        ):
            yield from _solve(group, reconstruct)
            group = []
        group.append((job, data._replace(A=group[0][1].A) if group else data))
    if group:
        yield from _solve(group, reconstruct)


def _stackable(one: Measurements, other: Measurements) -> bool:
    def traits(data: Measurements) -> list[object]:
        options = [getattr(data.A, name, None) for name in ("patterns", "centered", "real")]
        return [
            data.f.shape,
            data.f.dtype,
            data.noise,
            data.colour,
            type(data.A),
            data.A.shape,
            options,
        ]

    pairs = zip(one.A.buffers(), other.A.buffers())
    return traits(one) == traits(other) and all(a is b or torch.equal(a, b) for a, b in pairs)


def _solve(
    group: list[tuple[Job, Measurements]], reconstruct: Reconstruct
) -> Iterator[tuple[Path, Exception | None]]:
    try:
        images = reconstruct(group[0][1]._replace(f=torch.stack([data.f for _, data in group])))
    except EXPECTED_ERRORS as error:
        if len(group) == 1:
            yield group[0][0].source, error
        else:  # find the culprit, and save the rest
            for member in group:
                yield from _solve([member], reconstruct)
        return
    for ((source, target, recipe), data), image in zip(group, images):
        try:
            write_image(target, Picture(image, data.colour), into=recording(target, recipe))
        except EXPECTED_ERRORS as error:
            yield source, error
        else:
            yield source, None

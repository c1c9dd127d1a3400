"""The training loop: its batches, its ranks, its checkpoints and its resumption."""

import contextlib
import itertools
import json
import random
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import distributed, nn
from tqdm import tqdm

from torchtv.common.checks import check_count, check_positive
from torchtv.common.files import (
    FileError,
    PathLike,
    check_not_an_input,
    check_writable,
    guarding_inputs,
)
from torchtv.common.internals import unwrapped
from torchtv.common.ranks import local_device, rank_and_count
from torchtv.instruments.sample import Sample, as_batch
from torchtv.networks.saving import Checkpoint, fill, read_checkpoint, save_checkpoint
from torchtv.training.trainer import Trainer

#: An epoch, and the batches of it that are done.
Place = tuple[int, int]


def fit(
    net: nn.Module,
    loader: Iterable[Any],
    *,
    steps: int = 1000,
    lr: float | None = None,
    validation: Iterable[Any] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 250,
    seed: int = 0,
    bfloat16: bool = False,
    device: torch.device | str | None = None,
    progress: bool = True,
    settings: Mapping[str, Any] | None = None,
) -> dict[int, float]:
    """Train any module that maps `(f, A)` to images, in place. Return the held-out PSNR by step.

    It lowers the mean log squared error, which is to raise the mean PSNR. Where x is None it uses
    `held_out_loss`. A module with an argument `noise` is told it, where it is known. Under
    `torchrun` the ranks train together.

    Args:
        net: the module, or `Filters`, to be trained as a convex prior.
        loader: gives `(f, A, x)`, for as many epochs as are needed.
        steps: of the optimiser, in all.
        lr: the peak learning rate. By default 0.1 for the bare gains of `Unrolled`, 0.03 with
            filters, 0.02 if they are gated, and 0.003 for anything else.
        validation: a loader that is scored at every checkpoint, always with the same draws.
        checkpoint: a `.safetensors` file. If it exists, the run goes on from it, exactly.
        checkpoint_every: steps between validations and checkpoints.
        seed: for the order of the data, and all else that PyTorch draws.
        bfloat16: run under autocast.
        device: by default that of `net`. Under `torchrun`, "cuda" is one GPU per rank.
        progress: show a bar.
        settings: anything else that must be the same for a run to resume, in a form for JSON.

    >>> A, x = operators.PartialDCT((16, 16)), torch.rand(4, 16, 16)
    >>> net, batches = torchtv.Unrolled(torchtv.IADM(), 3), [(A(x), A, x)]
    >>> list(torchtv.fit(net, batches, steps=2, validation=batches, progress=False))
    [2]
    """
    check_count(steps, "steps")
    check_count(checkpoint_every, "checkpoint_every")
    check_positive(1.0 if lr is None else lr, "the learning rate")
    if not any(p.requires_grad for p in net.parameters()):
        raise ValueError(f"{type(net).__name__} has nothing to train; call requires_grad_() on it")
    where = next(net.parameters()).device if device is None else local_device(device)
    (rank, ranks), path = rank_and_count(), None if checkpoint is None else Path(checkpoint)
    if distributed.is_initialized():
        rank, ranks = distributed.get_rank(), distributed.get_world_size()
    run = {"steps": steps, "learning_rate": lr, "seed": seed, "bfloat16": bfloat16, "ranks": ranks}
    run = json.loads(json.dumps(run | dict(settings or {})))
    if path is not None:
        check_not_an_input(path)
        check_writable(path)
    record, optimizer = _resumed(net, path, run) if path and path.exists() else ({}, {})
    scores, shown = {}, progress and rank == 0
    with _together(where, ranks), torch.random.fork_rng([where] if where.type == "cuda" else []):
        trainer = Trainer(net, steps, lr, bfloat16, where)
        trainer.resume(done := record.get("steps_done", 0), optimizer)
        if record.get("validation_psnr") is not None:
            scores[done] = record["validation_psnr"]
        batches = _batches(loader, f"{seed} {rank}", record.get("place", (0, done)))
        with tqdm(total=steps, initial=done, disable=not shown) as bar, contextlib.closing(batches):
            for place, batch in itertools.islice(batches, steps - done):
                bar.set_postfix(loss=f"{trainer.step(batch):.2f}", refresh=False)
                bar.update()
                if rank or ((done := trainer.steps_done) % checkpoint_every and done < steps):
                    continue
                if validation is not None:
                    scores[done] = _validated(trainer, validation)
                    if shown:
                        bar.write(f"step {done}: {scores[done]:.2f} dB held out")
                if path is not None:
                    record = {"run": run, "steps_done": done, "place": place}
                    record["validation_psnr"] = scores.get(done)
                    save_checkpoint(Checkpoint(net, record, trainer.optimizer_state()), path)
    return scores


@contextlib.contextmanager
def _together(device: torch.device, ranks: int) -> Iterator[None]:
    with contextlib.ExitStack() as group:
        if ranks > 1 and not distributed.is_initialized():
            if device.type == "cuda":
                torch.cuda.set_device(device)
            distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
            group.callback(distributed.destroy_process_group)
        yield
        if ranks > 1:
            distributed.barrier()  # so the checkpoint is there when any rank returns


def _resumed(net: nn.Module, path: Path, run: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    with guarding_inputs():  # the run's own checkpoint is there to be replaced
        header, weights, optimizer = read_checkpoint(path)
        record = header["training"]
        if record is None or not optimizer:
            raise FileError(path, "holds no training state; move it, or choose another name")
        for name, value in run.items():
            if (record["run"].get(name) or None) != (value or None):  # older runs lack newer ones
                raise FileError(
                    path,
                    f"was trained with {name} = {record['run'].get(name)}, not {value}; repeat its "
                    "settings to resume, or choose another name",
                )
    fill(unwrapped(net), header, weights, path)
    return record, optimizer


def _reseed(*parts: Any) -> int:
    torch.manual_seed(seed := random.Random(repr(parts)).getrandbits(62))
    return seed


def _batches(
    loader: Any, run: str, start: Place
) -> Generator[tuple[Place, list[Sample]], None, None]:
    """What is drawn for a batch, and in its step, depends on its place alone."""
    for epoch in itertools.count(start[0]):
        done, count = start[1] if epoch == start[0] else 0, 0
        _start_epoch(loader, epoch, _reseed(run, epoch))
        if isinstance(loader, Sequence):  # nothing need be read to be skipped
            items, count = (loader[k] for k in range(done, len(loader))), done
        else:
            items = iter(loader)
        while True:
            _reseed(run, epoch, count)
            if (item := next(items, None)) is None:
                break
            if (count := count + 1) > done:
                yield (epoch, count), _parts(item)
        if not count:
            raise ValueError(
                "the loader gives no more batches; pass one that can start again, like a DataLoader"
            )


def _start_epoch(loader: Any, epoch: int, seed: int) -> None:
    data = getattr(loader, "dataset", loader)
    while hasattr(data, "dataset"):  # a `Subset`
        data = data.dataset
    samplers = getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)
    for part in (data, *samplers, getattr(samplers[1], "sampler", None), loader):
        if set_epoch := getattr(part, "set_epoch", None):
            set_epoch(epoch)
        if isinstance(source := getattr(part, "generator", None), torch.Generator):
            source.manual_seed(seed)


def _parts(item: Any) -> list[Sample]:
    """A list of samples is one batch whose parts cannot be stacked."""
    is_list = isinstance(item, list) and isinstance(item[0], Sample)
    return [*map(as_batch, item if is_list else [item])]


def _validated(trainer: Trainer, loader: Iterable[Any]) -> float:
    _start_epoch(loader, 0, _reseed("validation"))
    return trainer.validate(part for item in loader for part in _parts(item))

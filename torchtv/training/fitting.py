"""The training loop."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import distributed, nn
from tqdm import tqdm

from torchtv.common.checks import check_count, check_positive
from torchtv.common.files import PathLike, check_not_an_input, check_writable
from torchtv.common.ranks import local_device, rank_and_count
from torchtv.training.batches import Batches, own_draws
from torchtv.training.optimizers import MakeOptimizer, Optimizers
from torchtv.training.progress import Progress
from torchtv.training.trainer import Loss, Trainer


def fit(
    net: nn.Module,
    loader: Iterable[Any],
    *,
    steps: int = 1000,
    lr: float | None = None,
    loss: Loss | None = None,
    optimizer: MakeOptimizer | None = None,
    callback: Callable[[int, dict[str, float]], object] | None = None,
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
        lr: the peak learning rate. By default each part has its own: 0.1 for the bare gains of
            `Unrolled`, 0.03 beside filters or a denoiser, and 0.003 for what does not say.
        loss: `loss(u, x)`, with one number per sample, in place of the log squared error.
        optimizer: `optimizer(net)` gives your own. Its rates are the peaks.
        callback: rank 0 calls `callback(step, scores)` after each step, with "loss", and "psnr"
            after a validation. If it returns True, the run is saved and stops.
        validation: a loader that is scored at every checkpoint, always with the same draws. `net`
            and the checkpoint end with the weights that scored best.
        checkpoint: a `.safetensors` file. If it exists, the run goes on from it, exactly. One of
            another network, other settings or other data is refused.
        checkpoint_every: steps between validations and checkpoints.
        seed: for the order of the data, and all else that PyTorch, NumPy and Python draw.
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
    if lr is not None and optimizer is not None:
        raise ValueError("give lr or optimizer, not both; an optimizer has its own rates")
    if not any(p.requires_grad for p in net.parameters()):
        raise ValueError(f"{type(net).__name__} has nothing to train; call requires_grad_() on it")
    where = next(net.parameters()).device if device is None else local_device(device)
    (rank, ranks), path = rank_and_count(), None if checkpoint is None else Path(checkpoint)
    if distributed.is_initialized():
        rank, ranks = distributed.get_rank(), distributed.get_world_size()
    if path is not None:
        check_not_an_input(path)
        check_writable(path)
    run = {"steps": steps, "learning_rate": lr, "seed": seed, "bfloat16": bfloat16, "ranks": ranks}
    own = {"loss": loss and _name(loss), "optimizer": optimizer and _settings(optimizer(net))}
    state, batches = (
        Progress(net, path, run | own | dict(settings or {})),
        Batches(loader, f"{seed} {rank}"),
    )
    held_out = None if validation is None else Batches(validation, "validation")
    with _together(where, ranks), own_draws(where):
        tensors = state.resume(batches)
        trainer = Trainer(
            net.to(where), Optimizers(net, lr, optimizer), steps, loss, bfloat16, where
        )
        trainer.optimizers.resume(tensors)
        trainer.steps_done = done = state.steps_done
        if done >= steps:
            warnings.warn(
                f"{path} is finished: it was loaded, and nothing was trained", stacklevel=2
            )
        bar = tqdm(total=steps, initial=done, disable=not progress or rank > 0)
        with bar, contextlib.closing(batches.from_place(state.place)) as stream:
            for place, batch in itertools.islice(stream, steps - done):
                scores, done = {"loss": trainer.step(batch)}, trainer.steps_done
                is_due = done % checkpoint_every == 0 or done == steps
                if is_due and held_out is not None:
                    scores["psnr"] = trainer.validate(held_out.once(), held_out.own_count())
                    state.validated(done, scores["psnr"])
                _show(bar, scores)
                wish = not rank and callback is not None and callback(done, scores) is True
                if ((stops := trainer.any_rank(wish)) or is_due) and not rank:
                    state.save(done, place, trainer.optimizers.state())
                if stops:
                    break
    state.keep_the_best()
    return state.scores


def _name(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _settings(optimizer: torch.optim.Optimizer) -> str:
    """Those that an optimiser of any release has."""
    groups = getattr(optimizer, "param_groups", ())
    names = "lr", "weight_decay", "momentum", "betas"
    return f"{_name(optimizer)} {[{k: x[k] for k in names if k in x} for x in groups]}"


def _show(bar: "tqdm[Any]", scores: dict[str, float]) -> None:
    bar.set_postfix(loss=f"{scores['loss']:.2f}", refresh=False)
    bar.update()
    if "psnr" in scores and not bar.disable:
        bar.write(f"step {bar.n}: {scores['psnr']:.2f} dB held out")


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

"""This process's place among those that `torchrun` started, and its device."""

import datetime
import os
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import torch

DeviceOption = Annotated[
    str,
    typer.Option(
        help="Where to compute: cpu, cuda or cuda:1. Under torchrun, cuda is one GPU per rank."
    ),
]


def rank_and_count() -> tuple[int, int]:
    """A RANK without a WORLD_SIZE belongs to some other program."""
    count = int(os.environ.get("WORLD_SIZE") or 1)
    rank = int(os.environ.get("RANK") or 0) if count > 1 else 0
    if not 0 <= rank < count:
        raise ValueError(
            f"the environment has RANK={rank} and WORLD_SIZE={count}; mend or unset them"
        )
    return rank, count


def is_spare() -> bool:
    """Whether `torchrun` has started another process that does this job, which cannot be shared."""
    return rank_and_count()[0] > 0 and "TORCHELASTIC_RUN_ID" in os.environ


def wait_for_ranks() -> None:
    """Return once every rank has called this."""
    if rank_and_count()[1] > 1 and "MASTER_ADDR" in os.environ:
        from torch import distributed

        distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
        distributed.barrier()
        distributed.destroy_process_group()


def choose_device(name: str) -> "torch.device":
    import torch

    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"--device {name} cannot be used ({reason}); try --device cpu") from None
    return device

"""This process's place under `torchrun`."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch


def rank_and_count() -> tuple[int, int]:
    """A RANK without a WORLD_SIZE belongs to some other program."""
    count = int(os.environ.get("WORLD_SIZE") or 1)
    rank = int(os.environ.get("RANK") or 0) if count > 1 else 0
    if not 0 <= rank < count:
        raise ValueError(
            f"the environment has RANK={rank} and WORLD_SIZE={count}; mend or unset them"
        )
    return rank, count


def local_device(name: "torch.device | str") -> "torch.device":
    """A bare "cuda" is one GPU per rank."""
    import torch

    device = torch.device(name)
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    return device

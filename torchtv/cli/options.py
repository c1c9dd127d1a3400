"""The options that several commands share, and this process's place under `torchrun`."""

import datetime
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from torchtv.common.ranks import local_device, rank_and_count

if TYPE_CHECKING:
    import torch

DeviceOption = Annotated[
    str,
    Option(help="Where to compute: cpu, cuda or cuda:1. Under torchrun, cuda is one GPU per rank."),
]
Output = Annotated[Path, Option("--output", "-o", help="A .png, .tif or .npy file.")]


RegularizerOption = Annotated[
    str | None, Option(help="tv, huber:WIDTH, wavelets, tgv, prior, or a sum: tv+0.3*wavelets.")
]
ModelOption = Annotated[
    str | None, Option(help="iadm-general, ftvcs-general, tvnet, prior, or a trained model's file.")
]
MuOption = Annotated[str | None, Option(help="The weight of the data: a number, auto or inf.")]
NoiseOption = Annotated[float | None, Option(help="The noise's standard deviation; sets mu.")]
BoundsOption = Annotated[
    tuple[float, float] | None, Option(help="Limits on the image, such as 0 inf.")
]
TolOption = Annotated[float | None, Option(help="The tolerance; smaller is more exact.")]
MaxIterOption = Annotated[int | None, Option(min=1, help="The most iterations.")]


class Solving(NamedTuple):
    """The options of every command that reconstructs."""

    regularizer: str | None
    model: str | None
    mu: str | None
    noise: float | None
    bounds: tuple[float, float] | None
    tol: float | None
    max_iter: int | None
    device: str

    def given(self) -> dict[str, Any]:
        """Those that are arguments of `reconstruct`."""
        if self.mu is not None and self.noise is not None:
            raise ValueError("give --mu or --noise, not both")
        try:
            mu = self.mu if self.mu is None or self.mu == "auto" else float(self.mu)
        except ValueError:
            raise ValueError(f"--mu must be a number, auto or inf, got {self.mu!r}") from None
        options = {name: getattr(self, name) for name in ("noise", "bounds", "tol", "max_iter")}
        return {name: x for name, x in (options | {"mu": mu}).items() if x is not None}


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
        device = local_device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"--device {name} cannot be used ({reason}); try --device cpu") from None
    return device

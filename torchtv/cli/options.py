"""The options that several commands share, and this process's place under `torchrun`."""

import datetime
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from torchtv.common.ranks import local_device, rank_and_count

if TYPE_CHECKING:
    import torch

DeviceOption = Annotated[
    str,
    Option(help="Where to compute: cpu, cuda or cuda:1. Under torchrun, cuda is one GPU per rank."),
]
Output = Annotated[Path, Option("--output", "-o", help="A .png, .tif or .npy file.")]


def parse_mu(mu: str | None, noise: float | None) -> float | str | None:
    if mu is not None and noise is not None:
        raise ValueError("give --mu or --noise, not both")
    try:
        return mu if mu is None or mu == "auto" else float(mu)
    except ValueError:
        raise ValueError(f"--mu must be a number, auto or inf, got {mu!r}") from None


def solve_options(solving: dict[str, Any]) -> dict[str, Any]:
    """Those of `solving_options` that are arguments of `reconstruct`, if they were given."""
    options = {name: solving[name] for name in ("noise", "bounds", "tol", "max_iter")}
    options["mu"] = parse_mu(solving["mu"], solving["noise"])
    return {name: x for name, x in options.items() if x is not None}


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


def solving_options(
    *,
    regularizer: Annotated[
        str | None, Option(help="tv, huber:WIDTH, wavelets, tgv, prior, or a sum: tv+0.3*wavelets.")
    ] = None,
    model: Annotated[
        str | None,
        Option(help="A trained model, such as iadm-general, prior or tvnet, or its file."),
    ] = None,
    mu: Annotated[str | None, Option(help="The weight of the data: a number, auto or inf.")] = None,
    noise: Annotated[float | None, Option(help="The noise's standard deviation; sets mu.")] = None,
    bounds: Annotated[
        tuple[float, float] | None, Option(help="Limits on the image, such as 0 inf.")
    ] = None,
    tol: Annotated[float | None, Option(help="The tolerance; smaller is more exact.")] = None,
    max_iter: Annotated[int | None, Option(min=1, help="The most iterations.")] = None,
    device: DeviceOption = "cpu",
) -> None:
    """Those of every command that reconstructs. It gets them as `**solving`."""


def with_options(*sources: Callable[..., None]) -> Callable[[Callable[..., None]], Any]:
    """Give a command the sources' options in place of its `**` argument."""

    def decorate(command: Callable[..., None]) -> Any:
        signatures = [inspect.signature(x) for x in (command, *sources)]
        shown = [x for s in signatures for x in s.parameters.values() if x.kind != x.VAR_KEYWORD]
        vars(command)["__signature__"] = signatures[0].replace(parameters=shown)
        command.__annotations__ = {x.name: x.annotation for x in shown}
        return command

    return decorate

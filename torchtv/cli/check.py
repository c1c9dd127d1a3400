"""`torchtv check`."""

import importlib.metadata
import os
import platform
from typing import Annotated

from typer import Exit, Option, echo

from torchtv import __version__
from torchtv.cli.options import choose_device

_LEAST_SIDE = 32  # of a scan with a centre for its coil maps


def check(
    device: Annotated[
        str | None, Option(help="cpu, cuda or cuda:1; by default a GPU if there is one.")
    ] = None,
    size: Annotated[
        int | None, Option(min=8, max=1024, help="The images' side; by default 256.")
    ] = None,
) -> None:
    """Compare each kernel with its formula, and whole jobs with the CPU. Send us the report."""
    import torch

    from torchtv.cli.trial import trials
    from torchtv.kernels.dispatch import back_end
    from torchtv.kernels.report import findings

    where = choose_device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    like = torch.zeros(1, device=where)
    kind, interpreted = back_end(like), os.environ.get("TRITON_INTERPRET") == "1"
    name = torch.cuda.get_device_name(where) if where.type == "cuda" else platform.machine()
    versions = ", ".join(f"{x} {_version(x)}" for x in ("torch", "triton", "numba"))
    echo(
        f"torchtv {__version__}, {versions}, Python {platform.python_version()}, "
        f"{platform.system()}"
    )
    echo(f"device: {where} ({name}), {torch.get_num_threads()} threads")
    interpreted &= kind == "triton"
    side, failed = size or (24 if interpreted else 256), False
    tables = {("jobs", "the CPU"): trials(where, max(side // 2, _LEAST_SIDE))}
    if kind is None:
        echo("back end: PyTorch's formulas; there are no kernels for this device, or they are off")
    else:
        echo(f"back end: {kind} kernels{', interpreted' * interpreted}; images of {side} x {side}")
        tables = {("kernels", "formulas"): findings(like, side)} | ({} if interpreted else tables)
    for (title, other), rows in tables.items():
        echo(f"{title:28}{'error':>9}{'time':>12}{other:>12}{'speed-up':>10}")
        for label, trouble, error, seconds, slower in rows:
            times = f"{1e3 * seconds:9.2f} ms{1e3 * slower:9.2f} ms{slower / seconds:9.2f}x"
            echo(
                f"{label:28}{f'{error:9.1e}{times}' if seconds > 0 else ''}  {trouble or 'agrees'}"
            )
            failed |= trouble is not None
    if failed:
        raise Exit(1)


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "missing"

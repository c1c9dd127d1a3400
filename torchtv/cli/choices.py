"""The parts of `torchtv reconstruct`: its reader, its method, and its work on a folder."""

from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm
from typer import Exit, echo

import torchtv
from torchtv.cli.methods import choose_method
from torchtv.cli.options import (
    Solving,
    choose_device,
    wait_for_ranks,
)
from torchtv.cli.reporting import report
from torchtv.common.checks import check_choice, check_positive
from torchtv.common.files import listing, mark_as_input
from torchtv.common.ranks import rank_and_count
from torchtv.io.arrays import ARRAY_SUFFIXES
from torchtv.io.batch import Reconstruct, plan, run_batch
from torchtv.io.lab import Reader, kspace_reader
from torchtv.io.measurements import Measurements, read_measurements
from torchtv.io.single_pixel import Camera
from torchtv.problem.model import Model, check_mu


def choose_reader(
    camera: dict[str, Any],
    mask: str | None,
    coils: str | None,
    centered: bool,
    real: bool,
    decimal: str | None,
) -> Reader:
    check_choice(camera["order"], "--order", ("C", "F", None))
    check_choice(decimal, "--decimal", (None, ".", ","))
    given = [f"--{name}" for name, value in camera.items() if value != getattr(Camera, name)]
    sources = [x for x in given if x in ("--matrix", "--hadamard")]
    if len(sources) + bool(mask) > 1:
        raise ValueError("give --matrix, --hadamard or --mask, not both")
    if given and not sources:
        raise ValueError(f"{given[0]} describes patterns; pass --matrix too, or --hadamard")
    if not mask and (coils or centered or real):
        raise ValueError("--coils, --centered and --real describe k-space; pass --mask too")
    if mask:
        return kspace_reader(mask, coils, centered, real, decimal)
    return Camera(**camera, decimal=decimal) if sources else read_measurements


def choose_solver(
    solving: Solving, boundary: str, anisotropic: bool, l1: bool, offset: bool, quiet: bool
) -> Reconstruct:
    device, options, model = (
        choose_device(solving.device),
        solving.given(),
        solving.model,
    )
    mu, noise = options.get("mu"), options.get("noise")
    # Checked here, so that a bad option is not reported once for every file of a folder.
    check_mu(mu if isinstance(mu, float) else 1.0)
    check_positive(noise or 0.0, "--noise", or_zero=True)
    check_positive(options.get("tol", 0.0), "--tol", or_zero=True)
    style: dict[str, Any] = {"isotropic": not anisotropic, "boundary": boundary}
    Model(torchtv.TV(**style), options.get("bounds"))
    options |= {"fidelity": "l1"} if l1 else {}
    options |= {"offset": True} if offset else {}
    methods = [
        choose_method(model, solving.regularizer, options, channels=channels, **style)
        for channels in (None, "coupled")
    ]
    if model is not None and (anisotropic or boundary != "periodic"):
        raise ValueError("--model has its own settings; drop --anisotropic and --boundary")

    def solve(data: Measurements) -> torch.Tensor:
        sigma = noise if noise is not None or mu or l1 else data.noise
        method = methods[data.colour].with_options(noise=sigma)
        method = method.with_options(offset=True) if data.offset else method
        outcome = method.solve(data.f.to(device), data.A.to(device))
        if (findings := [*data.facts, *outcome.findings()]) and not quiet:
            echo(", ".join(findings))
        return outcome.image

    return solve


_PRECISIONS = dict.fromkeys(("single", "float32"), torch.float32)
_PRECISIONS |= dict.fromkeys(("double", "float64"), torch.float64)


def in_precision(solve: Reconstruct, name: str, suffix: str) -> Reconstruct:
    check_choice(name, "--precision", ("auto", *_PRECISIONS))

    def converted(x: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        return x.to(dtype.to_complex() if x.is_complex() else dtype)

    def run(data: Measurements) -> torch.Tensor:
        if name != "auto":
            return solve(data._replace(f=converted(data.f, _PRECISIONS[name])))
        image = solve(data)
        fits = 1e-30 < image.abs().max() < 1e30 or not image.any()
        # Few programs open a TIFF of doubles.
        return converted(image, torch.float32) if fits and suffix in (".tif", ".tiff") else image

    return run


def reconstruct_folder(
    source: Path,
    output: Path,
    extension: str,
    recipe: str,
    batch_size: int,
    read: Reader,
    solve: Reconstruct,
    inputs: set[Path],
    own_data: bool,
) -> None:
    files = listing(source, ARRAY_SUFFIXES if own_data else (".npz",))
    files = [file for file in files if file.resolve() not in inputs]
    if not files:
        raise ValueError(
            f"{source} holds only the files that describe A; put the measurements in it"
        )
    for file in files:
        mark_as_input(file)
    output.mkdir(parents=True, exist_ok=True)
    rank, ranks = rank_and_count()
    batches, skipped = plan(files, output, extension, recipe, batch_size, rank, ranks)
    total, failed = sum(map(len, batches)), 0
    with tqdm(total=total, unit="file", position=rank, disable=None) as bar:
        for batch in batches:
            for file, error in run_batch(batch, read, solve):
                if error is not None:
                    failed += 1
                    with bar.external_write_mode():
                        report("error", error if str(file) in str(error) else f"{file}: {error}")
                bar.update()
    share = f"rank {rank} of {ranks}: " if ranks > 1 else ""
    echo(
        f"{share}wrote {total - failed} files to {output}; "
        f"{skipped} were finished and skipped, {failed} failed"
    )
    # torchrun kills all ranks when one fails, so each waits for the others before it says so.
    wait_for_ranks()
    if failed:
        raise Exit(1)

"""`torchtv reconstruct`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, echo

from torchtv.cli.ranks import DeviceOption, choose_device, rank_and_count, wait_for_ranks
from torchtv.cli.reporting import report

if TYPE_CHECKING:
    from torchtv.files.batch import Reconstruct
    from torchtv.files.lab import Reader

_ORDER_HELP = (
    "How the matrix flattens the image: C is row by row, as in NumPy; F is column by column, as "
    "in MATLAB. The wrong order gives a plausible but wrong image."
)


def reconstruct(
    source: Annotated[
        str, Argument(help="A file from `measure`, your own data, or a folder of either.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="A .png, .tif or .npy file, or a folder.")
    ],
    matrix: Annotated[
        str | None, Option(help="The sensing matrix, one row per measurement.")
    ] = None,
    shape: Annotated[str | None, Option(help="With --matrix: HEIGHTxWIDTH, such as 64x64.")] = None,
    order: Annotated[str, Option(help=_ORDER_HELP)] = "C",
    mask: Annotated[str | None, Option(help="The sampling mask, if the source is k-space.")] = None,
    coils: Annotated[str | None, Option(help="With --mask: coil sensitivity maps.")] = None,
    centered: Annotated[
        bool, Option("--centered", help="With --mask: zero frequency is in the middle.")
    ] = False,
    real: Annotated[bool, Option("--real", help="With --mask: the image is real.")] = False,
    decimal: Annotated[
        str | None, Option(help="The decimal mark of text files, if ambiguous.")
    ] = None,
    mu: Annotated[str | None, Option(help="The weight of the data: a number, auto or inf.")] = None,
    noise: Annotated[float | None, Option(help="The noise's standard deviation; sets mu.")] = None,
    bounds: Annotated[
        tuple[float, float] | None, Option(help="Limits on the image, such as 0 inf.")
    ] = None,
    boundary: Annotated[str, Option(help="periodic or neumann.")] = "periodic",
    anisotropic: Annotated[bool, Option("--anisotropic", help="Use anisotropic TV.")] = False,
    l1: Annotated[bool, Option("--l1", help="Use the l1 data term, for impulsive noise.")] = False,
    model: Annotated[
        str | None, Option(help="A network from `train`, or tvnet for the shipped one.")
    ] = None,
    suffix: Annotated[str, Option("--format", help="For a folder: png, tif or npy.")] = "tif",
    batch_size: Annotated[int, Option(min=1, help="For a folder: files solved at once.")] = 16,
    device: DeviceOption = "cpu",
) -> None:
    """Reconstruct images from measurements.

    Arrays may be .npy, .npz, .mat, .h5, .pt, CSV or text; FILE:NAME picks a variable. A folder is
    solved in batches: a rerun skips what is finished, and torchrun shares it among its ranks.
    """
    from torchtv.files.arrays import split_source
    from torchtv.files.images import Picture, check_output, write_image

    inputs = {split_source(name)[0].resolve() for name in (source, matrix, mask, coils) if name}
    if output.resolve() in inputs:
        raise ValueError(f"--output {output} is also an input; choose another")
    is_folder = Path(source).is_dir()
    extension = "." + suffix.lower().lstrip(".")
    check_output(output / f"*{extension}" if is_folder else output)
    read = _reader(matrix, shape, order.upper(), mask, coils, centered, real, decimal)
    solve = _method(model, mu, noise, bounds, boundary, anisotropic, l1, device)
    if is_folder:
        own_data = bool(matrix or mask)
        _folder(Path(source), output, extension, batch_size, read, solve, inputs, own_data)
    elif rank_and_count()[0] == 0:
        data = read(source)
        write_image(output, Picture(solve(data), data.colour))
        echo(f"wrote {output}")


def _reader(
    matrix: str | None,
    shape: str | None,
    order: str,
    mask: str | None,
    coils: str | None,
    centered: bool,
    real: bool,
    decimal: str | None,
) -> "Reader":
    from torchtv._checks import check_choice
    from torchtv.files.lab import kspace_reader, matrix_reader
    from torchtv.files.measurements import read_measurements

    check_choice(order, "--order", ("C", "F"))
    check_choice(decimal, "--decimal", (None, ".", ","))
    if matrix and mask:
        raise ValueError("give --matrix or --mask, not both")
    if not matrix and (shape or order == "F"):
        raise ValueError("--shape and --order describe a matrix; pass --matrix too")
    if not mask and (coils or centered or real):
        raise ValueError("--coils, --centered and --real describe k-space; pass --mask too")
    if mask:
        return kspace_reader(mask, coils, centered, real, decimal)
    if not matrix:
        return read_measurements
    if not shape or not re.fullmatch(r"[1-9]\d*([xX×,][1-9]\d*){1,2}", shape):
        raise ValueError(f"--matrix needs --shape HEIGHTxWIDTH, such as 64x64; got {shape!r}")
    return matrix_reader(matrix, tuple(map(int, re.findall(r"\d+", shape))), order, decimal)


def _method(
    model: str | None,
    mu: str | None,
    noise: float | None,
    bounds: tuple[float, float] | None,
    boundary: str,
    anisotropic: bool,
    l1: bool,
    device_name: str,
) -> "Reconstruct":
    import torch

    import torchtv
    from torchtv._checks import check_positive
    from torchtv.files.measurements import Measurements
    from torchtv.solvers.model import Model, check_mu

    device, net = choose_device(device_name), None
    if mu is not None and noise is not None:
        raise ValueError("give --mu or --noise, not both")
    try:
        weight: Any = mu if mu in (None, "auto") else float(mu or "")
    except ValueError:
        raise ValueError(f"--mu must be a number, auto or inf, got {mu!r}") from None
    # Checked here, so that a bad option is not reported once for every file of a folder.
    check_mu(weight if isinstance(weight, float) else 1.0)
    check_positive(noise or 0.0, "--noise", or_zero=True)
    style: dict[str, Any] = {"isotropic": not anisotropic, "boundary": boundary}
    Model(torchtv.TV(**style), bounds)
    if model is not None:
        net = (torchtv.TVNet.pretrained() if model == "tvnet" else torchtv.load(model)).to(device)
        told = noise is not None and not isinstance(net, torchtv.TVNet)
        if mu or bounds or anisotropic or l1 or boundary != "periodic" or told:
            raise ValueError(
                "--model has its own settings; drop the options that describe TV and mu"
            )

    @torch.inference_mode()
    def solve(data: Measurements) -> torch.Tensor:
        f, A = data.f.to(device), data.A.to(device)
        sigma = noise if noise is not None or mu or l1 else data.noise
        if net is not None:
            return net(f, A, noise=sigma or 0.0) if isinstance(net, torchtv.TVNet) else net(f, A)
        tv = torchtv.TV(channels="coupled" if data.colour else None, **style)
        return torchtv.reconstruct(
            f, A, mu=weight, noise=sigma, tv=tv, bounds=bounds, fidelity="l1" if l1 else "l2"
        )

    return solve


def _folder(
    source: Path,
    output: Path,
    extension: str,
    batch_size: int,
    read: "Reader",
    solve: "Reconstruct",
    inputs: set[Path],
    own_data: bool,
) -> None:
    from tqdm import tqdm

    from torchtv.files.access import listing
    from torchtv.files.arrays import ARRAY_SUFFIXES
    from torchtv.files.batch import plan, run_batch

    files = listing(source, ARRAY_SUFFIXES if own_data else (".npz",))
    files = [file for file in files if file.resolve() not in inputs]
    output.mkdir(parents=True, exist_ok=True)
    rank, ranks = rank_and_count()
    batches, skipped = plan(files, output, extension, batch_size, rank, ranks)
    total, failed = sum(map(len, batches)), 0
    with tqdm(total=total, unit="file", position=rank, disable=None) as bar:
        for batch in batches:
            for file, error in run_batch(batch, read, solve):
                if error is not None:
                    failed += 1
                    with bar.external_write_mode():
                        report("error", error if str(file) in str(error) else f"{file}: {error}")
                bar.update()
    echo(f"wrote {total - failed} files to {output}; {skipped} were finished, {failed} failed")
    # torchrun kills all ranks when one fails, so each waits for the others before it says so.
    wait_for_ranks()
    if failed:
        raise Exit(1)

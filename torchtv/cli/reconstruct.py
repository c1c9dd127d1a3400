"""`torchtv reconstruct`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from torchtv.cli.options import (
    BoundsOption,
    DeviceOption,
    MaxIterOption,
    ModelOption,
    MuOption,
    NoiseOption,
    RegularizerOption,
    Solving,
    TolOption,
    is_spare,
)

_ORDER_HELP = (
    "How the matrix flattens the image: C is row by row, as in NumPy; F is column by column, as "
    "in MATLAB. By default the one that fits; for a square image both do, and it is C."
)
_HADAMARD_HELP = (
    "Hadamard patterns in this order: natural, sequency, zigzag, serpentine (as in JPEG), "
    "cake-cutting, walsh (a 2-D spectrum), or a file that lists the rows."
)


def reconstruct(
    source: Annotated[
        str, Argument(help="A file from `measure`, your own data, or a folder of either.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="A .png, .tif or .npy file, or a folder.")
    ],
    matrix: Annotated[
        str | None, Option(help="A row per measurement, a stack of patterns, or a folder of them.")
    ] = None,
    hadamard: Annotated[str | None, Option(help=_HADAMARD_HELP)] = None,
    shape: Annotated[
        str | None, Option(help="HEIGHTxWIDTH, such as 64x64; whole patterns show their own.")
    ] = None,
    patterns: Annotated[
        str | None, Option(help="With --hadamard: signed or binary; by default as the signs show.")
    ] = None,
    paired: Annotated[
        bool, Option("--paired", help="Each pattern's reading is followed by its negative's.")
    ] = False,
    inverted: Annotated[
        bool, Option("--inverted", help="The detector saw the mirrors that were off.")
    ] = False,
    lag: Annotated[int | None, Option(help="The frames by which the readings come late.")] = None,
    first: Annotated[int | None, Option(min=2, help="Use only so many readings.")] = None,
    order: Annotated[str | None, Option(help=_ORDER_HELP)] = None,
    mask: Annotated[str | None, Option(help="The sampling mask, if the source is k-space.")] = None,
    coils: Annotated[str | None, Option(help="With --mask: coil sensitivity maps.")] = None,
    centered: Annotated[
        bool, Option("--centered", help="With --mask: zero frequency is in the middle.")
    ] = False,
    real: Annotated[bool, Option("--real", help="With --mask: the image is real.")] = False,
    decimal: Annotated[
        str | None, Option(help="The decimal mark of text files, if ambiguous.")
    ] = None,
    column: Annotated[
        str | None, Option(help="The column of a text file: a name, or a number from 1.")
    ] = None,
    boundary: Annotated[str, Option(help="periodic or neumann.")] = "periodic",
    anisotropic: Annotated[bool, Option("--anisotropic", help="Use anisotropic TV.")] = False,
    l1: Annotated[bool, Option("--l1", help="Use the l1 data term, for impulsive noise.")] = False,
    offset: Annotated[
        bool,
        Option("--offset", help="Fit an unknown constant in the readings, such as stray light."),
    ] = False,
    precision: Annotated[
        str, Option(help="single or double. By default that of the data, and single in a TIFF.")
    ] = "auto",
    suffix: Annotated[str, Option("--format", help="For a folder: png, tif or npy.")] = "tif",
    batch_size: Annotated[int, Option(min=1, help="For a folder: files solved at once.")] = 16,
    regularizer: RegularizerOption = None,
    model: ModelOption = None,
    mu: MuOption = None,
    noise: NoiseOption = None,
    bounds: BoundsOption = None,
    tol: TolOption = None,
    max_iter: MaxIterOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Reconstruct images from measurements.

    Arrays may be .npy, .npz, .mat, .h5, .pt, CSV or text; FILE:NAME picks a variable. A folder is
    solved in batches: a rerun skips what is finished, and torchrun shares it among its ranks.
    """
    arguments = dict(locals())
    from torchtv.cli.choices import choose_reader, choose_solver, in_precision, reconstruct_folder
    from torchtv.io.arrays import split_source
    from torchtv.io.images import Picture, check_output, write_image
    from torchtv.io.ledger import recipe_of

    inputs = {
        split_source(name)[0].resolve() for name in (source, matrix, hadamard, mask, coils) if name
    }
    is_folder = Path(source).is_dir()
    extension = "." + suffix.lower().lstrip(".")
    check_output(output / f"*{extension}" if is_folder else output)
    camera = {
        "matrix": matrix,
        "hadamard": hadamard,
        "shape": shape,
        "order": order and order.upper(),
    }
    camera |= {"patterns": patterns, "column": column}
    frames = {"paired": paired, "inverted": inverted, "lag": lag, "first": first}
    read = choose_reader(camera | frames, mask, coils, centered, real, decimal)
    solving = Solving(regularizer, model, mu, noise, bounds, tol, max_iter, device)
    solve = choose_solver(solving, boundary, anisotropic, l1, offset, quiet=is_folder)
    solve = in_precision(solve, precision, extension if is_folder else output.suffix.lower())
    if is_folder:
        own_data, recipe = bool(matrix or hadamard or mask), recipe_of(arguments, "source")
        reconstruct_folder(
            Path(source), output, extension, recipe, batch_size, read, solve, inputs, own_data
        )
    elif not is_spare():
        data = read(source)
        write_image(output, Picture(solve(data), data.colour))
        echo(f"wrote {output}")

"""`torchtv evaluate`."""

from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

from typer import Argument, Option, echo

from torchtv.cli.measure import OperatorName, simulated_operator
from torchtv.cli.options import DeviceOption, choose_device


def evaluate(
    folder: Annotated[Path, Argument(help="Clean images; colour is made grey.")],
    output: Annotated[
        Path, Option("--output", "-o", help="A .csv; the picture goes beside it, as .png.")
    ],
    method: Annotated[
        list[str] | None,
        Option(help="A regulariser such as tv, or a model's name or file. Repeat it for each."),
    ] = None,
    operator: OperatorName = "dct",
    ratio: Annotated[float, Option(help="Measurements per pixel.")] = 0.3,
    noise: Annotated[
        float, Option(min=0, help="Add Gaussian noise of this size; white is 1.")
    ] = 0.0,
    seed: Annotated[int, Option(help="Seeds the operator and the noise.")] = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Compare methods by PSNR, SSIM and time; by default tv, iadm-general and tvnet.

    The CSV has a row for each image and method. The picture shows the first image.
    """
    import torchtv
    from torchtv.cli.methods import choose_method
    from torchtv.common.files import check_not_an_input, mark_as_input
    from torchtv.networks.saving import SHIPPED
    from torchtv.networks.unrolled import SOLVERS

    if output.suffix.lower() != ".csv":
        raise ValueError(f"--output must end in .csv, got {output}")
    methods = {}
    for name in method or ("tv", "iadm-general", "tvnet"):
        is_model = (
            name in (*SHIPPED, *SOLVERS) or Path(name).is_file() or name.endswith(".safetensors")
        )
        methods[name] = choose_method(name, None, {}) if is_model else choose_method(None, name, {})

    def draw(shape: tuple[int, ...], _: int) -> Any:
        return simulated_operator(operator, shape, ratio, seed)

    images = torchtv.datasets.Simulated(folder, draw, noise=noise, seed=seed)
    for path in images.images.paths:
        mark_as_input(path)
    for path in (output, picture := output.with_suffix(".png")):
        check_not_an_input(path)
    rows = torchtv.evaluate(
        methods, images, tell_noise=True, picture=picture, device=choose_device(device)
    )
    torchtv.io.write_table(output, rows)
    width = max(map(len, [*methods, "method"]))
    echo(f"{'method':{width}}   PSNR    SSIM  seconds")
    for name in methods:
        own = [row for row in rows if row["method"] == name]
        means = (fmean(row[key] for row in own) for key in ("psnr", "ssim", "seconds"))
        echo(f"{name:{width}}" + "{:7.2f} {:7.4f} {:8.3f}".format(*means))
    echo(f"wrote {output} and {picture}")

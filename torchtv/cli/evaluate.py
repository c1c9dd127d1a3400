"""`torchtv evaluate`."""

import csv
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
    seed: Annotated[int, Option(help="Seeds the operator.")] = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Compare methods by PSNR, SSIM and time; by default tv, iadm and tvnet.

    The CSV has a row for each image and method. The picture shows the first image.
    """
    from torchtv.cli.methods import choose_method
    from torchtv.files.access import check_not_an_input, listing, mark_as_input, writing
    from torchtv.files.images import IMAGE_SUFFIXES, GreyImages
    from torchtv.files.networks import SHIPPED
    from torchtv.files.pictures import write_panels
    from torchtv.instruments.methods import scores

    if output.suffix.lower() != ".csv":
        raise ValueError(f"--output must end in .csv, got {output}")
    methods = {}
    for name in method or ("tv", "iadm", "tvnet"):
        is_model = name in SHIPPED or Path(name).is_file() or name.endswith(".safetensors")
        methods[name] = choose_method(name, None, {}) if is_model else choose_method(None, name, {})
    paths, picture = listing(folder, IMAGE_SUFFIXES), output.with_suffix(".png")
    for path in paths:
        mark_as_input(path)
    for path in (output, picture):
        check_not_an_input(path)
    where, rows = choose_device(device), []
    panels: dict[str, Any] = {}
    for path, image in zip(paths, GreyImages(paths)):
        x = image.to(where)
        A = simulated_operator(operator, x, ratio, seed).to(where)
        if not panels:  # this run also keeps the loading of kernels out of the times
            panels = {path.name: x} | {
                f"{Path(name).name}: {score.psnr:.2f} dB": score.image
                for name, score in scores(methods, x, A, noise)
            }
        rows += [(path.name, name, *score[:3]) for name, score in scores(methods, x, A, noise)]
    with writing(output) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("image", "method", "psnr", "ssim", "seconds"), *rows])
    write_panels(picture, panels)
    width = max(map(len, [*methods, "method"]))
    echo(f"{'method':{width}}   PSNR    SSIM  seconds")
    for name in methods:
        means = map(fmean, zip(*(row[2:] for row in rows if row[1] == name)))
        echo(f"{name:{width}}" + "{:7.2f} {:7.4f} {:8.3f}".format(*means))
    echo(f"wrote {output} and {picture}")

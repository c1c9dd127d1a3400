"""`torchtv measure`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, echo

if TYPE_CHECKING:
    from torchtv.operators.base import Operator

OperatorName = Annotated[str, Option(help="dct, hadamard or fourier.")]


def simulated_operator(name: str, shape: tuple[int, ...], ratio: float, seed: int) -> "Operator":
    from torchtv import operators
    from torchtv.common.checks import check_choice

    check_choice(name, "--operator", ("dct", "hadamard", "fourier"))
    if name == "fourier":
        mask = operators.variable_density_mask(shape, ratio, seed=seed)
        return operators.Fourier(mask, real=True)
    return (operators.PartialDCT if name == "dct" else operators.Hadamard)(shape, ratio, seed=seed)


def measure(
    image: Annotated[Path, Argument(help="A PNG, JPEG or TIFF image, grey or colour.")],
    output: Annotated[Path, Option("--output", "-o", help="The measurement file (.npz).")],
    ratio: Annotated[float, Option(help="Measurements per pixel.")] = 0.3,
    operator: OperatorName = "dct",
    noise: Annotated[float, Option(help="Add Gaussian noise of this size; white is 1.")] = 0.0,
    grey: Annotated[bool, Option("--grey", help="Convert colour to grey first.")] = False,
    seed: Annotated[int, Option(help="Seeds the operator and the noise.")] = 0,
) -> None:
    """Simulate compressive measurements of an image."""
    from torchtv.common.checks import check_positive
    from torchtv.common.tensors import generator
    from torchtv.io.images import read_image
    from torchtv.io.measurements import Measurements, write_measurements
    from torchtv.operators.masks import add_noise

    check_positive(noise, "--noise", or_zero=True)
    if output.suffix.lower() != ".npz":
        raise ValueError(f"--output must end in .npz, got {output}")
    picture = read_image(image)
    x = picture.grey() if grey else picture.pixels
    A = simulated_operator(operator, tuple(x.shape[-2:]), ratio, seed)
    f = add_noise(A(x), A, noise, generator(seed + 1))
    write_measurements(output, Measurements(f, A, noise, picture.colour and not grey))
    echo(f"measured {'x'.join(map(str, x.shape))} pixels at {ratio:.0%}; wrote {output}")

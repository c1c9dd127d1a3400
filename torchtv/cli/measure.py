"""`torchtv measure`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo


def measure(
    image: Annotated[Path, Argument(help="A PNG, JPEG or TIFF image, grey or colour.")],
    output: Annotated[Path, Option("--output", "-o", help="The measurement file (.npz).")],
    ratio: Annotated[float, Option(help="Measurements per pixel.")] = 0.3,
    operator: Annotated[str, Option(help="dct, hadamard or fourier.")] = "dct",
    noise: Annotated[float, Option(help="Add Gaussian noise of this size; white is 1.")] = 0.0,
    grey: Annotated[bool, Option("--grey", help="Convert colour to grey first.")] = False,
    seed: Annotated[int, Option(help="Seeds the operator and the noise.")] = 0,
) -> None:
    """Simulate compressive measurements of an image."""
    from torchtv import operators
    from torchtv._checks import check_choice, check_positive
    from torchtv._tensors import generator
    from torchtv.files.images import read_image
    from torchtv.files.measurements import Measurements, write_measurements
    from torchtv.operators.core.noise import add_noise

    check_choice(operator, "--operator", ("dct", "hadamard", "fourier"))
    check_positive(noise, "--noise", or_zero=True)
    if output.suffix.lower() != ".npz":
        raise ValueError(f"--output must end in .npz, got {output}")
    picture = read_image(image)
    x = picture.grey() if grey else picture.pixels
    shape = tuple(x.shape[-2:])
    A: operators.Operator
    if operator == "fourier":
        mask = operators.variable_density_mask(shape, ratio, seed=seed)
        A = operators.Fourier(mask, real=not x.is_complex())
    else:
        kind = operators.PartialDCT if operator == "dct" else operators.Hadamard
        A = kind(shape, ratio, seed=seed)
    f = add_noise(A(x), A, noise, generator(seed + 1))
    write_measurements(output, Measurements(f, A, noise, picture.colour and not grey))
    echo(f"measured {'x'.join(map(str, x.shape))} pixels at {ratio:.0%}; wrote {output}")

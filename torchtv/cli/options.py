"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

Output = Annotated[Path, Option("--output", "-o", help="A .png, .tif or .npy file.")]
Mu = Annotated[str | None, Option(help="The weight of the data: a number, auto or inf.")]
Noise = Annotated[float | None, Option(help="The noise's standard deviation; sets mu.")]
Bounds = Annotated[tuple[float, float] | None, Option(help="Limits on the image, such as 0 inf.")]
Tol = Annotated[float | None, Option(help="The tolerance; smaller is more exact.")]
MaxIter = Annotated[int | None, Option(min=1, help="The most iterations.")]
Prior = Annotated[
    str | None, Option(help="tv, huber:WIDTH, wavelets, tgv, prior, or a sum: tv+0.3*wavelets.")
]
Network = Annotated[
    str | None, Option(help="A trained model: iadm, ftvcs, prior, tvnet, or a saved one's file.")
]


def parse_mu(mu: str | None, noise: float | None) -> float | str | None:
    if mu is not None and noise is not None:
        raise ValueError("give --mu or --noise, not both")
    try:
        return mu if mu is None or mu == "auto" else float(mu)
    except ValueError:
        raise ValueError(f"--mu must be a number, auto or inf, got {mu!r}") from None


def solve_options(
    mu: str | None, noise: float | None, tol: float | None, max_iter: int | None
) -> dict[str, Any]:
    """These options as arguments of `reconstruct`."""
    options = {"mu": parse_mu(mu, noise), "noise": noise, "tol": tol}
    return options | ({"max_iter": max_iter} if max_iter else {})

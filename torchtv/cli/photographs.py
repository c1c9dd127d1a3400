"""`torchtv denoise`, `deblur` and `inpaint`, which differ only in the function that they call."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, echo

from torchtv.cli.options import Bounds, MaxIter, Mu, Noise, Output, Tol, solve_options
from torchtv.cli.ranks import DeviceOption, choose_device, is_spare

if TYPE_CHECKING:
    from torch import Tensor

Photograph = Annotated[Path, Argument(help="A PNG, JPEG or TIFF image, grey or colour.")]


def denoise(
    image: Photograph,
    output: Output,
    mu: Mu = None,
    noise: Noise = None,
    bounds: Bounds = None,
    tol: Tol = None,
    max_iter: MaxIter = None,
    device: DeviceOption = "cpu",
) -> None:
    """Remove noise from a photograph."""
    import torchtv

    _restore(torchtv.denoise, image, output, mu, noise, bounds, tol, max_iter, device)


def deblur(
    image: Photograph,
    output: Output,
    kernel: Annotated[Path, Option(help="The point-spread function: an image or an array file.")],
    binning: Annotated[int, Option("--bin", min=1, help="Average cells of this side in both.")] = 1,
    dark: Annotated[
        str, Option(help="The dark level to subtract from both, with white at 1; or auto.")
    ] = "0",
    mu: Mu = None,
    noise: Noise = None,
    bounds: Bounds = None,
    tol: Tol = None,
    max_iter: MaxIter = None,
    device: DeviceOption = "cpu",
) -> None:
    """Undo a known blur, as that of a lensless camera. The kernel is scaled to sum 1."""
    import torchtv
    from torchtv.files.arrays import read_dense
    from torchtv.instruments.lensless import binned, dark_level

    psf = read_dense(kernel, lambda shape: len(shape) == 2, "a 2-D kernel")
    try:
        level = dark_level(psf) if dark == "auto" else float(dark)
    except ValueError:
        raise ValueError(f"--dark must be a number or auto, got {dark!r}") from None
    psf = binned(psf - level, binning)
    if not psf.sum() > 0:
        raise ValueError(f"{kernel}: the kernel's sum must be positive; check it and --dark")

    def restore(y: "Tensor", **options: Any) -> "Tensor":
        return torchtv.deblur(binned(y - level, binning), psf / psf.sum(), **options)

    _restore(restore, image, output, mu, noise, bounds, tol, max_iter, device)


def inpaint(
    image: Photograph,
    output: Output,
    known: Annotated[Path | None, Option(help="A mask that is white at the good pixels.")] = None,
    holes: Annotated[
        Path | None, Option(help="Or one that is white at the pixels to fill.")
    ] = None,
    mu: Mu = None,
    noise: Noise = None,
    bounds: Bounds = None,
    tol: Tol = None,
    max_iter: MaxIter = None,
    device: DeviceOption = "cpu",
) -> None:
    """Fill in a photograph's missing pixels."""
    import torchtv
    from torchtv.files.lab import read_mask

    if not (mask := known or holes) or (known and holes):
        raise ValueError("give --known or --holes, and not both")
    good = read_mask(mask) ^ (holes is not None)

    def restore(y: "Tensor", **options: Any) -> "Tensor":
        return torchtv.inpaint(y, good, **options)

    _restore(restore, image, output, mu, noise, bounds, tol, max_iter, device)


def _restore(
    restore: Callable[..., "Tensor"],
    image: Path,
    output: Path,
    mu: str | None,
    noise: float | None,
    bounds: tuple[float, float] | None,
    tol: float | None,
    max_iter: int | None,
    device: str,
) -> None:
    from torchtv import TV
    from torchtv.files.images import Picture, check_output, read_image, write_image

    options = solve_options(mu, noise, tol, max_iter) | {"bounds": bounds}
    pixels, colour = read_image(image)
    check_output(output, pages=pixels.ndim > 2 + colour)
    if not is_spare():
        tv = TV(boundary="neumann", channels="coupled" if colour else None)
        write_image(
            output, Picture(restore(pixels.to(choose_device(device)), tv=tv, **options), colour)
        )
        echo(f"wrote {output}")

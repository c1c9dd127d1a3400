"""`torchtv denoise`, `deblur` and `inpaint`, which differ only in their operator."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, echo

from torchtv.cli.options import (
    BoundsOption,
    DeviceOption,
    MaxIterOption,
    ModelOption,
    MuOption,
    NoiseOption,
    Output,
    RegularizerOption,
    Solving,
    TolOption,
    choose_device,
    is_spare,
)

if TYPE_CHECKING:
    from torch import Tensor

    from torchtv.operators.base import Operator

#: From the picture and its number of axes to the data, its operator and the image's place.
Pose = Callable[["Tensor", int], tuple["Tensor", "Operator", Any]]
Photograph = Annotated[str, Argument(help="A PNG, JPEG, TIFF, .npy or .mat picture or stack.")]
ChannelAxis = Annotated[int | None, Option(help="In an array, the axis of the colours.")]
Volume = Annotated[
    bool | None, Option("--volume/--no-volume", help="Are a stack's pages one object in 3-D?")
]
Spacing = Annotated[
    tuple[float, float, float] | None,
    Option(help="A voxel's depth, height and width; for volumes."),
]


def denoise(
    image: Photograph,
    output: Output,
    channel_axis: ChannelAxis = None,
    volume: Volume = None,
    spacing: Spacing = None,
    regularizer: RegularizerOption = None,
    model: ModelOption = None,
    mu: MuOption = None,
    noise: NoiseOption = None,
    bounds: BoundsOption = None,
    tol: TolOption = None,
    max_iter: MaxIterOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Remove noise from a photograph."""
    from torchtv.operators import Identity

    def pose(y: "Tensor", ndim: int) -> tuple["Tensor", "Operator", Any]:
        return y, Identity(y.shape[-ndim:]), ()

    solving = Solving(regularizer, model, mu, noise, bounds, tol, max_iter, device)
    _restore(pose, image, output, channel_axis, volume, spacing, solving)


def deblur(
    image: Photograph,
    output: Output,
    kernel: Annotated[Path, Option(help="The point-spread function: an image or an array file.")],
    binning: Annotated[int, Option("--bin", min=1, help="Average cells of this side in both.")] = 1,
    periodic: Annotated[
        bool, Option("--periodic", help="Wrap the blur around: much faster, for an empty border.")
    ] = False,
    dark: Annotated[
        str, Option(help="The dark level to subtract from both, with white at 1; or auto.")
    ] = "0",
    channel_axis: ChannelAxis = None,
    volume: Volume = None,
    spacing: Spacing = None,
    regularizer: RegularizerOption = None,
    model: ModelOption = None,
    mu: MuOption = None,
    noise: NoiseOption = None,
    bounds: BoundsOption = None,
    tol: TolOption = None,
    max_iter: MaxIterOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Undo a known blur, as that of a lensless camera. The kernel is scaled to sum 1.

    With a 3-D kernel the image is kept at 0 or above, unless you give --bounds: a microscope
    misses a cone of frequencies, which only that can fill.
    """
    from torchtv.instruments.photographs import binned, dark_level
    from torchtv.io.arrays import read_dense
    from torchtv.operators import Blur
    from torchtv.operators.imaging.blur import scene_blur

    psf = read_dense(kernel, lambda shape: len(shape) in (2, 3), "a 2-D or 3-D kernel")
    if psf.ndim == 3 and (volume is False or binning > 1):
        raise ValueError("a 3-D kernel takes no --no-volume or --bin")
    if psf.ndim == 3:
        volume, bounds = True, bounds or (0, math.inf)
    try:
        level = dark_level(psf) if dark == "auto" else float(dark)
    except ValueError:
        raise ValueError(f"--dark must be a number or auto, got {dark!r}") from None
    psf = binned(psf - level, binning)
    if not psf.sum() > 0:
        raise ValueError(f"{kernel}: the kernel's sum must be positive; check it and --dark")

    def pose(y: "Tensor", ndim: int) -> tuple["Tensor", "Operator", Any]:
        y, unit = binned(y - level, binning), (psf / psf.sum()).to(y.device)
        unit, shape = unit[None] if unit.ndim < ndim else unit, y.shape[-ndim:]
        return (y, Blur(unit, shape, "periodic"), ()) if periodic else (y, *scene_blur(unit, shape))

    solving = Solving(regularizer, model, mu, noise, bounds, tol, max_iter, device)
    _restore(pose, image, output, channel_axis, volume, spacing, solving)


def inpaint(
    image: Photograph,
    output: Output,
    known: Annotated[Path | None, Option(help="A mask that is white at the good pixels.")] = None,
    holes: Annotated[
        Path | None, Option(help="Or one that is white at the pixels to fill.")
    ] = None,
    channel_axis: ChannelAxis = None,
    volume: Volume = None,
    spacing: Spacing = None,
    regularizer: RegularizerOption = None,
    model: ModelOption = None,
    mu: MuOption = None,
    noise: NoiseOption = None,
    bounds: BoundsOption = None,
    tol: TolOption = None,
    max_iter: MaxIterOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Fill in a photograph's missing pixels."""
    from torchtv.instruments.photographs import mask_of
    from torchtv.io.lab import read_mask

    if not (mask := known or holes) or (known and holes):
        raise ValueError("give --known or --holes, and not both")
    good = read_mask(mask) ^ (holes is not None)

    def pose(y: "Tensor", ndim: int) -> tuple["Tensor", "Operator", Any]:
        return y, mask_of(good.to(y.device), y.shape, ndim), ()

    solving = Solving(regularizer, model, mu, noise, bounds, tol, max_iter, device)
    _restore(pose, image, output, channel_axis, volume, spacing, solving)


def _restore(
    pose: Pose,
    image: str,
    output: Path,
    channel_axis: int | None,
    volume: bool | None,
    spacing: tuple[float, ...] | None,
    solving: Solving,
) -> None:
    from torchtv.cli.methods import choose_method
    from torchtv.instruments.photographs import axis_weights, binned
    from torchtv.io.images import Picture, check_output, write_image
    from torchtv.io.pictures import read_source

    if spacing and volume is False:
        raise ValueError("--spacing describes a volume; leave out --no-volume")
    volume = True if spacing else volume
    source = read_source(image, channel_axis, volume is not None)
    pixels, colour = source.picture
    is_stack = pixels.ndim > 2 + colour
    stack = source.stack if source.stack and bool(source.stack.shape) == is_stack else None
    lead, depth = (stack.shape, stack.depth_axis) if stack else (pixels.shape[:1], 0)
    if volume and (not is_stack or depth is None):
        raise ValueError(f"{image} is no volume: it has one page, or only channels and times")
    check_output(output, pages=is_stack)
    if is_stack and not volume:
        echo(f"{len(pixels)} pages, each taken apart; --volume joins them")
    # Solvers have the channels, times and colours before the depth.
    y = pixels.unflatten(0, lead).movedim(depth or 0, -3) if volume else pixels
    if not spacing and stack and stack.spacing and stack.spacing[0]:
        spacing = stack.spacing
    weights = axis_weights(spacing, y.shape[-3:]) if volume else None
    style = {"boundary": "neumann", "channels": "coupled" if colour else None}
    method = choose_method(
        solving.model,
        solving.regularizer,
        solving.given(),
        axis_weights=weights,
        **style,
    )
    if is_spare():
        return
    f, A, inside = pose(y.to(choose_device(solving.device)), 3 if volume else 2)
    outcome = method.solve(f, A)
    if findings := outcome.findings():
        echo(", ".join(findings))
    if outcome.noise == 0 and solving.noise is None:
        echo("no noise was found, so none is removed; --noise SIGMA overrules that")
    u = outcome.image[..., *inside]
    result = Picture(u.movedim(-3, depth or 0).flatten(0, len(lead) - 1) if volume else u, colour)
    if stack and stack.spacing and (zoom := pixels.shape[-1] // u.shape[-1]) > 1:
        stack = stack._replace(spacing=(stack.spacing[0], *(zoom * x for x in stack.spacing[1:])))
    alpha = source.alpha
    if alpha is not None and alpha.shape[-2:] != result.pixels.shape[-2:]:
        alpha = binned(alpha, alpha.shape[-1] // result.pixels.shape[-1])
    write_image(
        output, result, alpha=alpha, deep=source.deep, channel_axis=source.channel_axis, stack=stack
    )
    echo(f"wrote {output}")

"""`torchtv mri`."""

import functools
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
    choose_device,
    wait_for_ranks,
)


def mri(
    kspace: Annotated[str, Argument(help="BART .cfl, ISMRMRD, fastMRI .h5, .npy or .mat.")],
    output: Annotated[
        Path, Option("--output", "-o", help="A .png, .tif, .npy, .cfl or .nii(.gz), or a folder.")
    ],
    mask: Annotated[str | None, Option(help="The sampling mask; by default the non-zeros.")] = None,
    trajectory: Annotated[
        str | None, Option(help="Where radial or spiral samples lie: .cfl, .npy or .mat.")
    ] = None,
    size: Annotated[
        int | None, Option(min=2, help="With a trajectory, the image's side in pixels.")
    ] = None,
    units: Annotated[
        str | None, Option(help="The trajectory's: pixel (±0.5), radians (±π) or fov (±size/2).")
    ] = None,
    volume: Annotated[bool, Option("--volume", help="A plain array holds a 3-D scan.")] = False,
    centered: Annotated[
        bool | None, Option("--centered/--no-centered", help="Is the zero frequency in the middle?")
    ] = None,
    coil_axis: Annotated[
        int | None, Option(help="In a plain array, the axis of the coils.")
    ] = None,
    coils: Annotated[
        str | None, Option(help="Coil maps, laid out like k-space; by default ESPIRiT's.")
    ] = None,
    sets: Annotated[
        int | None, Option(min=0, max=2, help="Sets of maps: 2 for fold-over, 0 for coil by coil.")
    ] = None,
    regularizer: RegularizerOption = None,
    model: ModelOption = None,
    mu: MuOption = None,
    noise: NoiseOption = None,
    bounds: BoundsOption = None,
    tol: TolOption = None,
    max_iter: MaxIterOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Reconstruct MRI slices or volumes. What is not given is found and printed.

    PNG, TIFF and NIfTI get the magnitude. With one set of maps, .npy and .cfl keep the phase.
    """
    arguments = dict(locals())
    import torch

    from torchtv.cli.methods import choose_method
    from torchtv.io import read_kspace
    from torchtv.io.ledger import recipe_of
    from torchtv.io.slices import write_slices

    solving = Solving(regularizer, model, mu, noise, bounds, tol, max_iter, device)
    method = choose_method(model, regularizer, solving.given())
    suffix = output.suffix.lower()
    scan = read_kspace(
        kspace,
        mask=mask,
        trajectory=trajectory,
        size=size,
        units=units,
        volume=volume,
        centered=centered,
        coil_axis=coil_axis,
        coils=coils,
        sets=sets,
        device=choose_device(device),
    )
    echo(scan.summary)

    @functools.lru_cache(1)
    def planes(index: int) -> torch.Tensor:
        sample = scan[index]
        outcome = method.solve(sample.f, sample.A)
        echo(f"{scan.noun} {index}: {', '.join([*sample.facts, *outcome.findings()])}")
        image = sample.crop(outcome.image)
        image = image.to(torch.complex64) if suffix in (".npy", ".cfl") else image.abs()
        return image.movedim(-1, 0) if scan.ndim == 3 else image[None]

    depth = 1 if scan.ndim == 2 else (scan.space.matrix if scan.space else scan.grid)[2]
    with scan:
        done = write_slices(
            output,
            range(len(scan) * depth),
            lambda index: planes(index // depth)[index % depth],
            lambda: recipe_of(arguments),
            voxel=scan.space.voxel if scan.space else None,
            affine=scan.space.affine() if scan.space else None,
            bart_axes=(depth, 1, *scan.axes) if scan.axes else (),
        )
    wait_for_ranks()
    if done:
        echo(done)

"""`torchtv mri`."""

import functools
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, echo

from torchtv.cli.options import (
    choose_device,
    rank_and_count,
    solve_options,
    solving_options,
    wait_for_ranks,
    with_options,
)


@with_options(solving_options)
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
    **solving: Any,
) -> None:
    """Reconstruct MRI slices or volumes. What is not given is found and printed.

    PNG, TIFF and NIfTI get the magnitude. With one set of maps, .npy and .cfl keep the phase.
    """
    import torch

    from torchtv.cli.methods import choose_method
    from torchtv.common.checks import check_choice
    from torchtv.files.kspace import maps_for, open_kspace
    from torchtv.files.lab import read_mask, read_trajectory
    from torchtv.files.slices import write_slices
    from torchtv.instruments import mri
    from torchtv.instruments.methods import Outcome
    from torchtv.instruments.trajectories import UNITS, sampling

    check_choice(units, "--units", (None, *UNITS))
    method = choose_method(solving["model"], solving["regularizer"], solve_options(solving))
    where, suffix = choose_device(solving["device"]), output.suffix.lower()
    path = read_trajectory(trajectory) if trajectory else None
    samples = None if path is None else tuple(path.shape[:-1])
    maps_axis = None if samples else coil_axis
    maps_file = open_kspace(coils, maps_axis, None, volume) if coils else nullcontext()
    with open_kspace(kspace, coil_axis, samples, volume) as scan, maps_file as given:
        if scan.sets > 1:
            raise ValueError(f"{kspace} has {scan.sets} sets on axis 4; are these the coil maps?")
        sample, scattered = scan.read(scan.slices // 2), bool(samples or scan.trajectory)
        if (mask or volume or centered is not None) if scattered else (size or units):
            raise ValueError(
                "--size and --units go with a trajectory; --mask, --volume and --centered go "
                "without one"
            )
        if centered is None:
            centered = scattered or scan.centered or mri.is_centered(sample)
        grid = tuple(sample.shape[1:])
        pattern = None if mask is None else read_mask(mask)
        if pattern is not None and pattern.shape not in (grid, grid[-2:]):
            raise ValueError(f"--mask is {tuple(pattern.shape)}, but k-space is {grid}")
        ndim = 2 if scattered else len(grid)
        name, dims = "volume" if ndim == 3 else "slice", tuple(range(-ndim, 0))
        kind = "along a trajectory" if scattered else "centred" if centered else "not centred"
        sizes = f"{len(sample)} coils of {' x '.join(map(str, grid))}"
        white = "" if scan.whitening is None else ", whitened by the noise scan"
        echo(f"{scan.layout}: {scan.slices} {name}s, {sizes}, {kind}{white}")
        space = None if size else scan.space
        del sample

        def middled(x: torch.Tensor) -> torch.Tensor:
            return (x if centered else torch.fft.fftshift(x, dims)).to(where)

        def prepared(x: torch.Tensor, coil_dim: int = 0) -> torch.Tensor:
            if scan.whitening is not None:
                x = x.movedim(coil_dim, -1) @ torch.from_numpy(scan.whitening).T
                x = x.movedim(-1, coil_dim)
            return middled(x)

        def reconstruct(index: int) -> tuple[torch.Tensor, mri.Findings]:
            data, maps = prepared(scan.read(index)), None
            if given is not None:
                maps = prepared(maps_for(index, scan, given), -ndim - 1)
                maps = maps[:sets] if sets and given.sets > 1 else maps
            own = scan.trajectory(index) if path is None and scan.trajectory else path
            if own is None:
                known = None if pattern is None else middled(pattern.expand(grid))
                needed = scan.calibration if maps is None else None
                reference = None if needed is None else prepared(needed(index))
                return mri.reconstruct_grid(data, known, maps, sets, reference, method)
            shape = (size, size) if size else scan.shape if maps is None else maps.shape[-2:]
            found = sampling(own, (shape[0], shape[1]) if shape else None, units)
            echo("trajectory in {}, image {} x {}".format(found.units, *found.shape))
            return mri.reconstruct_readouts(data.flatten(1), found, maps, sets, method)

        @functools.lru_cache(1)
        def planes(index: int) -> torch.Tensor:
            image, found = reconstruct(index)
            maps = {0: "no maps, so coil by coil", 1: "one set of maps", 2: "two sets of maps"}
            facts = [f"{found.sampled:.1%} sampled", maps.get(found.sets, "several sets of maps")]
            facts += Outcome(image, found.noise, found.mu).findings()
            echo(f"{name} {index}: {', '.join(facts)}")
            image = image if space is None else mri.in_recon_space(image, space.kept, space.matrix)
            image = image if centered else torch.fft.ifftshift(image)
            image = image.to(torch.complex64) if suffix in (".npy", ".cfl") else image.abs()
            image = image / image.max().clamp_min(1e-30) if suffix == ".png" else image
            return image.movedim(-1, 0) if ndim == 3 else image[None]

        depth = 1 if ndim == 2 else space.matrix[2] if space else grid[2]
        write_slices(
            output,
            range(scan.slices * depth),
            lambda index: planes(index // depth)[index % depth],
            *rank_and_count(),
            voxel=space.voxel if space else None,
            bart_axes=(depth, 1, *scan.axes) if scan.axes else (),
        )
    wait_for_ranks()
    echo(f"wrote {output}")

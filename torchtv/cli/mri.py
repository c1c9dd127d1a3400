"""`torchtv mri`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from torchtv.cli.options import MaxIter, Mu, Noise, Tol, solve_options
from torchtv.cli.ranks import DeviceOption, choose_device, rank_and_count, wait_for_ranks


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
    mu: Mu = None,
    noise: Noise = None,
    tol: Tol = None,
    max_iter: MaxIter = None,
    device: DeviceOption = "cpu",
) -> None:
    """Reconstruct 2-D MRI, an image per slice. What is not given is found and printed.

    PNG, TIFF and NIfTI get the magnitude. With one set of maps, .npy and .cfl keep the phase.
    """
    import torch

    from torchtv.files.kspace import open_kspace
    from torchtv.files.lab import read_mask
    from torchtv.files.slices import write_slices
    from torchtv.files.trajectories import read_trajectory
    from torchtv.instruments.mri import (
        Findings,
        is_centered,
        reconstruct_readouts,
        reconstruct_slice,
    )
    from torchtv.instruments.trajectories import sampling

    options = solve_options(mu, noise, tol, max_iter)
    where, suffix = choose_device(device), output.suffix.lower()
    path = read_trajectory(trajectory) if trajectory else None
    samples = None if path is None else tuple(path.shape[:-1])
    maps_file = open_kspace(coils, None if samples else coil_axis) if coils else nullcontext()
    with open_kspace(kspace, coil_axis, samples) as scan, maps_file as given:
        sample, scattered = scan.read(scan.slices // 2), bool(samples or scan.trajectory)
        if (mask or centered is not None) if scattered else size:
            raise ValueError("--size goes with a trajectory; --mask and --centered go without one")
        centered = scattered or is_centered(sample) if centered is None else centered
        pattern = None if mask is None else read_mask(mask)
        if pattern is not None and pattern.shape != sample.shape[1:]:
            raise ValueError(
                f"--mask is {tuple(pattern.shape)}, but k-space is {tuple(sample.shape[1:])}"
            )
        sizes = f"{len(sample)} coils of {' x '.join(map(str, sample.shape[1:]))}"
        kind = "along a trajectory" if scattered else "centred" if centered else "not centred"
        echo(f"{scan.layout}: {scan.slices} slices, {sizes}, {kind}")

        def middled(x: torch.Tensor) -> torch.Tensor:
            return (x if centered else torch.fft.fftshift(x, (-2, -1))).to(where)

        def reconstruct(index: int) -> tuple[torch.Tensor, Findings]:
            data = middled(scan.read(index))
            maps = None if given is None else middled(given.read(index % given.slices))
            own = scan.trajectory(index) if path is None and scan.trajectory else path
            if own is None:
                known = None if pattern is None else middled(pattern)
                return reconstruct_slice(data, known, maps, sets, **options)
            shape = (size, size) if size else scan.shape if maps is None else maps.shape[-2:]
            found = sampling(own, (shape[0], shape[1]) if shape else None)
            echo("trajectory in {}, image {} x {}".format(found.units, *found.shape))
            return reconstruct_readouts(data.flatten(1), found, maps, sets, **options)

        def solve(index: int) -> torch.Tensor:
            image, found = reconstruct(index)
            method = ("no maps, so coil by coil", "one set of maps", "two sets of maps")[found.sets]
            level = "" if found.noise is None else f", noise {found.noise:.3g}"
            echo(f"slice {index}: {found.sampled:.1%} sampled, {method}{level}, mu {found.mu:.3g}")
            image = image if centered else torch.fft.ifftshift(image)
            rows = min(scan.rows or len(image), len(image))
            image = image[len(image) // 2 - rows // 2 :][:rows]
            if suffix in (".npy", ".cfl"):
                return image.to(torch.complex64)
            return (
                image.abs() / image.abs().max().clamp_min(1e-30)
                if suffix == ".png"
                else image.abs()
            )

        write_slices(output, range(scan.slices), solve, *rank_and_count())
    wait_for_ranks()
    echo(f"wrote {output}")

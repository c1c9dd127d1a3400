"""`torchtv ct`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from torchtv.cli.options import Bounds, MaxIter, Mu, Noise, Tol, solve_options
from torchtv.cli.ranks import DeviceOption, choose_device, rank_and_count, wait_for_ranks


def ct(
    scan: Annotated[Path, Argument(help="Data Exchange HDF5, or a TIFF with a sinogram a page.")],
    output: Annotated[
        Path, Option("--output", "-o", help="A .tif, .npy, .png or .nii(.gz), or a folder.")
    ],
    center: Annotated[
        float | None, Option(help="The cell of the rotation axis; found by default.")
    ] = None,
    arc: Annotated[
        float | None, Option(help="The degrees that the views cover; 180 by default.")
    ] = None,
    views: Annotated[int | None, Option(min=1, help="Use only so many, evenly spread.")] = None,
    slices: Annotated[str, Option(help="Which slices: a number, or START:STOP.")] = ":",
    flat: Annotated[Path | None, Option(help="A TIFF with the open beam's counts.")] = None,
    dark: Annotated[Path | None, Option(help="A TIFF with the counts without a beam.")] = None,
    fbp: Annotated[
        bool, Option("--fbp", help="Use Hann-filtered back-projection instead.")
    ] = False,
    mu: Mu = None,
    noise: Noise = None,
    bounds: Bounds = None,
    tol: Tol = None,
    max_iter: MaxIter = None,
    device: DeviceOption = "cpu",
) -> None:
    """Reconstruct a parallel-beam scan, in attenuation per detector cell.

    Counts are corrected by the flat and dark fields. Unless --bounds says otherwise, the result is
    not negative. A folder gets a TIFF per slice: a rerun skips what is finished, and torchrun
    shares the slices among its ranks.
    """
    import torch

    import torchtv
    from torchtv.driver.solver import ModelOptions
    from torchtv.files.scans import open_scan
    from torchtv.files.slices import write_slices
    from torchtv.instruments.tomography import rotation_centre, scan_mu, typical_slice

    options = solve_options(mu, noise, tol, max_iter)
    model: ModelOptions = {"bounds": bounds or (0, None), "tv": torchtv.TV(boundary="neumann")}
    where = choose_device(device)
    with open_scan(scan, flat, dark) as (count, angles, sinogram):
        chosen = _chosen(slices, count)
        typical = typical_slice(sinogram, count, chosen[0])
        total, cells = typical.shape
        if angles is None or arc is not None:
            angles = torch.arange(total).mul((arc or 180) / total).deg2rad()
        center = rotation_centre(typical, angles) if center is None else center
        used = min(views or total, total)
        kept = torch.arange(used) * total // used
        A = torchtv.operators.Radon((cells, cells), angles[kept].float(), cells, center).to(where)
        echo(f"{len(chosen)} slices from {used} views of {cells} cells, centre {center:.2f}")
        if mu is None and noise is None and not fbp:  # one μ gives all slices one look
            options["mu"] = scan_mu(typical.to(where), kept, A, **model)
            echo(f"mu {options['mu']:.3g}")

        def solve(index: int) -> torch.Tensor:
            f = sinogram(index)[kept].to(where)
            if fbp:
                return A.fbp(f, window="hann")
            return torchtv.reconstruct(f, A, **model, **options)

        write_slices(output, chosen, solve, *rank_and_count())
    wait_for_ranks()
    echo(f"wrote {output}")


def _chosen(text: str, count: int) -> range:
    try:
        ends = [int(part) if part else None for part in text.split(":")]
        chosen = range(count)[slice(*ends)] if len(ends) > 1 else range(count)[ends[0] :][:1]
    except (ValueError, TypeError):
        chosen = range(0)
    if not chosen:
        raise ValueError(
            f"--slices must pick some of 0 to {count - 1}, such as 0:{count}; got {text!r}"
        )
    return chosen

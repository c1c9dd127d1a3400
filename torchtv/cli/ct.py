"""`torchtv ct`."""

import functools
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
def ct(
    scan: Annotated[
        str, Argument(help="Data Exchange, NeXus, a TIFF with a sinogram a page, .mat or .npy.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="A .tif, .npy, .png or .nii(.gz), or a folder.")
    ],
    center: Annotated[
        float | None, Option(help="The cell of the rotation axis; found by default.")
    ] = None,
    arc: Annotated[
        float | None, Option(help="The degrees that the views cover; 180 by default.")
    ] = None,
    angles: Annotated[str | None, Option(help="A file that lists the views' angles.")] = None,
    source_distance: Annotated[
        float | None, Option(help="From the axis to the source of a fan or a cone.")
    ] = None,
    detector_distance: Annotated[
        float | None, Option(help="From the axis to the detector.")
    ] = None,
    cell: Annotated[
        float | None, Option(help="A detector cell's width, in the unit of those distances.")
    ] = None,
    beam: Annotated[
        str | None, Option(help="parallel, fan (each slice apart) or cone (all rows at once).")
    ] = None,
    binning: Annotated[int, Option("--bin", min=1, help="Average so many neighbouring cells.")] = 1,
    rings: Annotated[
        bool | None,
        Option("--rings/--no-rings", help="Suppress rings; by default if any are found."),
    ] = None,
    views: Annotated[int | None, Option(min=1, help="Use only so many, evenly spread.")] = None,
    slices: Annotated[str, Option(help="Which slices: a number, or START:STOP.")] = ":",
    flat: Annotated[Path | None, Option(help="A TIFF with the open beam's counts.")] = None,
    dark: Annotated[Path | None, Option(help="A TIFF with the counts without a beam.")] = None,
    fbp: Annotated[
        bool, Option("--fbp", help="Use Hann-filtered back-projection instead.")
    ] = False,
    **solving: Any,
) -> None:
    """Reconstruct a scan, in attenuation per pixel.

    Counts are corrected by the flat and dark fields. Unless --bounds says otherwise, the result is
    not negative. A folder gets a TIFF per slice: a rerun skips what is finished, and torchrun
    shares the slices among its ranks.
    """
    import torch

    from torchtv.cli.methods import choose_method
    from torchtv.files.scans import open_scan
    from torchtv.files.slices import write_slices
    from torchtv.instruments.rings import has_rings, without_narrow_rings, without_rings
    from torchtv.instruments.rotation_axis import rotation_centre
    from torchtv.instruments.scan_geometry import Geometry
    from torchtv.instruments.tomography import scan_mu, typical_slice

    model, regularizer, options = solving["model"], solving["regularizer"], solve_options(solving)
    if fbp and (model or regularizer):
        raise ValueError("--fbp takes no --model or --regularizer")
    if angles and arc is not None:
        raise ValueError("give --angles or --arc, not both")
    method = choose_method(model, regularizer, options, boundary="neumann")
    method = (
        method if method.network else method.with_options(bounds=solving["bounds"] or (0, None))
    )
    where = choose_device(solving["device"])
    with open_scan(scan, flat, dark, angles) as (count, thetas, read, stored):
        lengths = _distances(beam, count, stored, (source_distance, detector_distance, cell))
        is_cone = beam == "cone"
        chosen = _chosen(slices, count // binning if is_cone else count)
        typical = typical_slice(read, count, chosen[0])
        total = len(typical)
        if thetas is None or arc is not None:
            thetas = torch.arange(total).mul((arc or 180) / total).deg2rad()
        rings = has_rings(typical) if rings is None else rings
        if center is None:
            even = without_narrow_rings(typical) if rings else typical
            center = rotation_centre(even, thetas, lengths is None)
        whole = Geometry(thetas, typical.shape[1], center, lengths, count if is_cone else None)
        used = min(views or total, total)
        kept = torch.arange(used) * total // used

        def corrected(x: torch.Tensor) -> torch.Tensor:
            x = without_rings(x, whole) if rings else x
            return x.unfold(-1, binning, binning).mean(-1).to(where)

        echo(
            f"{len(chosen)} slices from {used} views of {typical.shape[1]} cells, "
            f"centre {center:.2f}"
            + (f", {beam or 'fan'} beam" if lengths else "")
            + (", rings suppressed" if rings else "")
        )
        typical, geometry = corrected(typical), whole._replace(angles=thetas[kept]).binned(binning)
        margin = geometry.margin(typical)
        A = geometry.projector(margin).to(where)
        if not ({"mu", "noise"} & set(options) or fbp or method.network or is_cone):
            prior = {name: method.options[name] for name in ("regularizer", "bounds")}
            method = method.with_options(mu=scan_mu(typical, kept, A, **prior))  # one look for all
            echo(f"mu {method.options['mu']:.3g}")

        back_project = geometry.back_projector(margin) if fbp else None

        def solve(f: torch.Tensor) -> torch.Tensor:
            if back_project:
                return back_project(f)
            inside = slice(margin, margin + geometry.side)
            return method.solve(f, A).image[..., inside, inside]

        @functools.cache
        def volume() -> torch.Tensor:
            rows = torch.arange(count).unfold(0, binning, binning).tolist()
            return solve(
                torch.stack(
                    [corrected(torch.stack([*map(read, x)]).mean(0))[kept] for x in rows], 1
                )
            )

        def image(index: int) -> torch.Tensor:
            return volume()[index] if is_cone else solve(corrected(read(index))[kept])

        write_slices(output, chosen, image, *rank_and_count())
    wait_for_ranks()
    echo(f"wrote {output}")


def _distances(
    beam: str | None,
    slices: int,
    stored: tuple[float, ...] | None,
    given: tuple[float | None, ...],
) -> tuple[float, float] | None:
    """Those of the source and the detector, in cells; None for parallel beams."""
    from torchtv.common.checks import check_choice, check_positive

    check_choice(beam, "--beam", (None, "parallel", "fan", "cone"))
    told = any(x is not None for x in given)
    if beam == "parallel" and told:
        raise ValueError("--beam parallel takes no distances and no --cell")
    if beam == "parallel" or not (beam or stored or told):
        return None
    defaults = stored or (None, None, 1.0)
    source, detector, cell = (b if a is None else a for a, b in zip(given, defaults))
    if source is None or detector is None or cell is None:
        raise ValueError("a fan or a cone needs --source-distance and --detector-distance")
    if beam is None and slices > 1:
        raise ValueError(
            f"the {slices} slices may be fans or one cone; pass --beam fan or --beam cone"
        )
    check_positive(min(source, cell), "--source-distance and --cell")
    return source / cell, detector / cell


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

"""`torchtv ct`."""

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


def ct(
    scan: Annotated[
        str, Argument(help="Data Exchange, NeXus, a TIFF, a folder of views, .mat or .npy.")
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
    drift: Annotated[
        bool, Option(help="Undo a drift of the beam that shows in the air beside the object.")
    ] = True,
    views: Annotated[int | None, Option(min=1, help="Use only so many, evenly spread.")] = None,
    slices: Annotated[str, Option(help="Which slices: a number, or START:STOP.")] = ":",
    flat: Annotated[Path | None, Option(help="The open beam's counts: a TIFF or folder.")] = None,
    dark: Annotated[Path | None, Option(help="The same without a beam.")] = None,
    pages: Annotated[
        str | None, Option(help="What a TIFF's pages hold: sinograms or projections.")
    ] = None,
    fbp: Annotated[
        bool, Option("--fbp", help="Use Hann-filtered back-projection instead.")
    ] = False,
    regularizer: RegularizerOption = None,
    model: ModelOption = None,
    mu: MuOption = None,
    noise: NoiseOption = None,
    bounds: BoundsOption = None,
    tol: TolOption = None,
    max_iter: MaxIterOption = None,
    device: DeviceOption = "cpu",
) -> None:
    """Reconstruct a scan, in attenuation per pixel.

    Counts are corrected by the flat and dark fields. Unless --bounds says otherwise, the result is
    not negative. A folder gets a TIFF per slice: a rerun skips what is finished, and torchrun
    shares the slices among its ranks.
    """
    arguments = dict(locals())
    import torch

    from torchtv.cli.methods import choose_method
    from torchtv.instruments.methods import Method, Outcome
    from torchtv.io import read_projections
    from torchtv.io.ledger import recipe_of
    from torchtv.io.slices import write_slices

    options = Solving(regularizer, model, mu, noise, bounds, tol, max_iter, device).given()
    if fbp and (model or regularizer):
        raise ValueError("--fbp takes no --model or --regularizer")
    method = choose_method(model, regularizer, options, boundary="neumann")
    if not method.network:
        method = method.with_options(bounds=bounds or (0, None))
    found = read_projections(
        scan,
        center=center,
        arc=arc,
        angles=angles,
        source_distance=source_distance,
        detector_distance=detector_distance,
        cell=cell,
        beam=beam,
        bin=binning,
        rings=rings,
        drift=drift,
        views=views,
        slices=slices,
        flat=flat,
        dark=dark,
        pages=pages,
        device=choose_device(device),
    )
    echo(found.summary)

    @functools.cache
    def with_mu() -> Method:
        """One for all slices, so that they look alike."""
        if {"mu", "noise"} & set(options) or found.is_cone or not method.takes_noise:
            return method
        prior = {x: method.options[x] for x in ("regularizer", "bounds") if x in method.options}
        first = found.first_step(**prior)
        echo(", ".join(Outcome.of(first).findings()))
        return method.with_options(mu=float(first.mu))

    back_project = found.geometry.back_projector(found.margin) if fbp else None

    @functools.lru_cache(1)
    def solved(index: int) -> torch.Tensor:
        f, A, _ = sample = found[index]
        if back_project is None:
            outcome = with_mu().solve(f, A)
            if found.is_cone:
                echo(", ".join(outcome.findings()))
            return sample.crop(outcome.image)
        return back_project(f)[list(found.chosen)] if found.is_cone else back_project(f)

    def image(number: int) -> torch.Tensor:
        index = found.chosen.index(number)
        return solved(0)[index] if found.is_cone else solved(index)

    with found:
        done = write_slices(output, found.chosen, image, lambda: recipe_of(arguments))
    wait_for_ranks()
    if done:
        echo(done)

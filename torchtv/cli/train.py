"""`torchtv train`."""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from torchtv.cli.options import DeviceOption, choose_device
from torchtv.common.ranks import rank_and_count


def train(
    folder: Annotated[
        Path, Argument(help="Images, in any subfolders, made grey; or measurement files.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The trained network.")] = Path(
        "net.safetensors"
    ),
    model: Annotated[
        str,
        Option(
            help="tvnet, iadm-general, ftvcs-general or prior; or an unrolled iadm, ftvcs or admm."
        ),
    ] = "tvnet",
    weights: Annotated[
        str | None,
        Option(help="Weights to start from: a file, or a shipped model's name."),
    ] = None,
    layers: Annotated[
        int | None, Option(help="Default: as shipped; 20 with --filters, else 10.")
    ] = None,
    filters: Annotated[
        int | None, Option(min=2, help="Learn filters of this side in place of TV.")
    ] = None,
    steps: Annotated[int, Option(help="Optimiser steps in all.")] = 2000,
    batch_size: Annotated[int, Option(help="Crops per step and rank.")] = 4,
    crop: Annotated[int, Option(help="The crops' largest side, in pixels.")] = 66,
    learning_rate: Annotated[
        float | None,
        Option(help="Default: 0.003 for tvnet, 0.02 for -general, 0.03 with filters, else 0.1."),
    ] = None,
    operators: Annotated[
        str,
        Option(help="Also identity, blur, downsample, mask, coils, radon, designed; or all."),
    ] = "block,dct,hadamard,fourier",
    ratios: Annotated[tuple[float, float], Option(help="The range of sampling ratios.")] = (
        0.08,
        0.5,
    ),
    noise: Annotated[float, Option(help="The largest standard deviation of the noise.")] = 0.04,
    validation: Annotated[
        float, Option(min=0, max=0.5, help="The share of images held out.")
    ] = 0.04,
    checkpoint_every: Annotated[int, Option(min=1, help="Steps between checkpoints.")] = 250,
    bfloat16: Annotated[bool, Option("--bfloat16", help="Run the filters under autocast.")] = False,
    free_steps: Annotated[
        bool, Option("--free-steps", help="Let tau pass its stable limit.")
    ] = False,
    seed: int = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Train a network on a folder of images, with a freshly drawn operator at every step.

    A folder of measurement files needs no clean images: a part of each is held out and predicted.
    Each checkpoint is validated and written beside the output. Run the same command again to
    resume from it exactly. Under torchrun the ranks train together.
    """
    import torchtv
    from torchtv.cli.recipe import Recipe
    from torchtv.common.files import check_not_an_input
    from torchtv.datasets.tasks import OPERATORS
    from torchtv.networks.saving import Checkpoint, load_checkpoint, save_checkpoint

    recipe = Recipe(
        model=model,
        layers=layers,
        steps=steps,
        batch_size=batch_size,
        crop=crop,
        learning_rate=learning_rate,
        operators=tuple(OPERATORS if operators == "all" else operators.split(",")),
        ratios=ratios,
        noise=noise,
        bfloat16=bfloat16,
        seed=seed,
        free_steps=free_steps,
        weights=weights,
        filters=filters,
    )
    checkpoint = output.with_name(f"{output.stem}.checkpoint.safetensors")
    net = recipe.network(checkpoint)
    training, held_out = torchtv.datasets.Crops.split(
        folder,
        validation,
        batches=steps,
        batch_size=batch_size,
        crop=crop,
        operators=recipe.operators,
        ratios=ratios,
        noise=noise,
        seed=seed,
        cut_tiles=isinstance(net, torchtv.Unrolled) and not net.stable,
        points=getattr(net, "refines_tv", False),
    )
    paths = training.images.paths  # type: ignore[attr-defined]
    names = os.fsencode("\n".join(path.relative_to(folder).as_posix() for path in paths))
    check_not_an_input(output)
    scores = torchtv.fit(
        net,
        training,
        steps=steps,
        lr=learning_rate,
        validation=held_out,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        seed=seed,
        bfloat16=bfloat16,
        device=choose_device(device),
        settings=dataclasses.asdict(recipe) | {"images": hashlib.sha256(names).hexdigest()[:16]},
    )
    if rank_and_count()[0] == 0:
        save_checkpoint(Checkpoint(net, load_checkpoint(checkpoint).training), output)
        echo(f"wrote {output}: {max(scores.values()):.2f} dB on the held-out images")

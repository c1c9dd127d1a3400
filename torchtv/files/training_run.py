"""A training run on a folder: its split, its checkpoints and its resumption."""

import dataclasses
import hashlib
import json
import random
from pathlib import Path
from typing import Any

import torch
from torch import distributed
from tqdm import tqdm

from torchtv.files.access import FileError, check_not_an_input, guarding_inputs, listing
from torchtv.files.images import IMAGE_SUFFIXES, GreyImages
from torchtv.files.measurements import MeasurementFiles, read_measurements
from torchtv.files.networks import Checkpoint, load_checkpoint, load_named, save_checkpoint
from torchtv.learn.training import Recipe, Trainer


def run_training(
    recipe: Recipe,
    folder: Path,
    output: Path,
    validation: float,
    checkpoint_every: int,
    device: torch.device,
    ranks: int,
) -> float:
    """Train to the end, from the checkpoint if there is one; return the validation PSNR."""
    training, held_out = split_examples(folder, validation, recipe.crop)
    names = "\n".join(path.relative_to(folder).as_posix() for path in training.paths)
    run = json.loads(json.dumps(dataclasses.asdict(recipe)))
    run |= {
        "ranks": ranks,
        "images": hashlib.sha256(names.encode("utf-8", "surrogateescape")).hexdigest()[:16],
    }
    checkpoint = output.with_name(f"{output.stem}.checkpoint.safetensors")
    check_not_an_input(checkpoint)
    check_not_an_input(output)
    if ranks > 1:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        trainer = _start(recipe, run, checkpoint, device)
        leader = trainer.rank == 0

        scores: dict[int, float] = {}  # by step: the last checkpoint and the output share one

        def write(path: Path, resumable: bool) -> float:
            if trainer.steps_done not in scores:
                scores[trainer.steps_done] = trainer.validate(held_out)
            score = scores[trainer.steps_done]
            record = {"run": run, "steps_done": trainer.steps_done, "validation_psnr": score}
            state = trainer.optimizer_state() if resumable else None
            save_checkpoint(Checkpoint(trainer.net, record, state), path)
            return score

        with tqdm(total=recipe.steps, initial=trainer.steps_done, disable=not leader) as bar:
            while trainer.steps_done < recipe.steps:
                bar.set_postfix(loss=f"{trainer.step(training):.2f}", refresh=False)
                bar.update()
                due = (
                    trainer.steps_done % checkpoint_every == 0 or trainer.steps_done == recipe.steps
                )
                if leader and due:
                    bar.write(
                        f"step {trainer.steps_done}: {write(checkpoint, True):.2f} dB held out"
                    )
        return write(output, False) if leader else float("nan")
    finally:
        if ranks > 1:
            distributed.destroy_process_group()


def split_examples(folder: Path, validation: float, crop: int) -> tuple[Any, Any]:
    """Images if the folder has any, and otherwise files of measurements."""
    paths = listing(folder, (*IMAGE_SUFFIXES, ".npz"), recursive=True)
    if any(path.suffix.lower() != ".npz" for path in paths):
        return split_images(folder, validation, crop)
    for path in paths:
        read_measurements(path)
    training, held_out = _split(folder, paths, validation)
    return MeasurementFiles(training), MeasurementFiles(held_out)


def _split(folder: Path, paths: list[Path], validation: float) -> tuple[list[Path], list[Path]]:
    if len(paths) < 2:
        raise FileError(folder, "must hold at least two images, one of them for validation")
    random.Random(0).shuffle(paths)
    held_out = max(1, round(validation * len(paths)))
    return paths[held_out:], paths[:held_out]


def split_images(folder: Path, validation: float, crop: int) -> tuple[GreyImages, GreyImages]:
    """Training and held-out images. Each is read once, so that a bad one stops the run early."""
    paths = listing(folder, IMAGE_SUFFIXES, recursive=True)
    for path, image in zip(paths, GreyImages(paths)):
        if min(image.shape) < crop:
            size = "x".join(map(str, image.shape))
            raise FileError(path, f"is {size}, smaller than the crop of {crop}; lower --crop")
    training, held_out = _split(folder, paths, validation)
    return GreyImages(training), GreyImages(held_out)


def _start(recipe: Recipe, run: dict[str, Any], checkpoint: Path, device: torch.device) -> Trainer:
    if not checkpoint.exists():
        start = None if recipe.weights is None else load_named(recipe.weights)
        return Trainer(recipe.new_network(start), recipe, device)
    with guarding_inputs():  # the run's own checkpoint is there to be replaced
        net, record, optimizer = load_checkpoint(checkpoint)
    if record is None or not optimizer:
        raise FileError(checkpoint, "holds no training state; move it, or choose another --output")
    for name, value in run.items():
        if (record["run"].get(name) or None) != (value or None):  # older runs lack newer options
            raise FileError(
                checkpoint,
                f"was trained with {name} = {record['run'].get(name)}, not {value}; repeat its "
                "settings to resume, or choose another --output",
            )
    trainer = Trainer(net, recipe, device)
    trainer.resume(record["steps_done"], optimizer)
    return trainer

"""The batches of `torchtv train`, each a pure function of its number."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchtv.common.checks import check_choice, check_count, check_positive, check_ratio
from torchtv.common.files import FileError, PathLike, listing
from torchtv.common.ranks import rank_and_count
from torchtv.datasets.tasks import OPERATORS, draw_task
from torchtv.instruments.sample import Sample
from torchtv.io.images import IMAGE_SUFFIXES, GreyImages
from torchtv.io.measurements import MeasurementFiles, read_measurements

_VALIDATION_BATCHES = 16


@dataclass(frozen=True)
class Crops(Sequence[Any]):
    """Batches of random crops, each under a freshly drawn operator, for `fit` as they are.

    Args:
        images: grey images `(H, W)`.
        batches: their number.
        batch_size: crops per batch.
        crop: their largest side.
        operators: the kinds to draw; also "identity", "blur", "downsample", "mask", "coils",
            "radon" and "designed", which is blocks of `designed_patterns`.
        ratios: the range of sampling ratios.
        noise: the largest standard deviation of the noise.
        seed: each rank of `torchrun` draws its own from it. None gives all ranks one fixed set.
        cut_tiles: let the image's edge cut through blocks, which free values of τ need to see.
        points: put stars and hot pixels on a few crops. That suits the shipped designs, which take
            such points out; it would mislead a network that does not.

    >>> f, A, x = torchtv.datasets.Crops(torch.rand(5, 40, 40), crop=16, operators=("dct",))[0]
    >>> x.shape
    torch.Size([4, 16, 16])
    """

    images: Sequence[Tensor]
    batches: int = 2000
    batch_size: int = 4
    crop: int = 66
    operators: tuple[str, ...] = ("block", "dct", "hadamard", "fourier")
    ratios: tuple[float, float] = (0.08, 0.5)
    noise: float = 0.04
    seed: int | None = 0
    cut_tiles: bool = False
    points: bool = False

    def __post_init__(self) -> None:
        check_count(self.batch_size, "batch size")
        check_count(self.crop, "crop", minimum=8)
        check_positive(self.noise, "noise", or_zero=True)
        for kind in self.operators:
            check_choice(kind, "operator", tuple(OPERATORS))
        for ratio in self.ratios:
            check_ratio(ratio)

    @classmethod
    def split(
        cls, folder: PathLike, validation: float = 0.04, **options: Any
    ) -> tuple["Crops", "Crops"]:
        """Batches to train on, and a fixed set from the held-out share of a folder's images.

        A folder that has only measurement files gives those, with no clean images.
        """
        folder, blank = Path(folder), cls((), **options)
        paths = listing(folder, (*IMAGE_SUFFIXES, ".npz"), recursive=True)
        if any(path.suffix.lower() != ".npz" for path in paths):
            training, held_out = split_images(folder, validation, blank.crop)
        else:
            for path in paths:
                read_measurements(path)
            training, held_out = map(MeasurementFiles, _split(folder, paths, validation))  # type: ignore[assignment]
        fixed = replace(blank, images=held_out, batches=_VALIDATION_BATCHES, seed=None)
        return replace(blank, images=training), fixed

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, index: Any) -> Any:
        index = range(self.batches)[index]
        run = "validation" if self.seed is None else f"{self.seed} {rank_and_count()[0]}"
        if isinstance(self.images, MeasurementFiles):  # each has an operator of its own
            files = random.Random(f"{run} {index}").choices(self.images, k=self.batch_size)
            return [Sample(x.f, x.A, noise=x.noise) for x in files]
        x, f, A, noise = draw_task(
            self.images,
            f"{run} {index}",
            batch_size=self.batch_size,
            crop=self.crop,
            kinds=self.operators,
            ratios=self.ratios,
            noise=self.noise,
            cut_tiles=self.cut_tiles,
            points=self.points,
        )
        return Sample(f, A, x.to(A.image_like(f).dtype), ("",) * len(x), noise, peak=1.0)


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

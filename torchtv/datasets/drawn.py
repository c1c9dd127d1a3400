"""Data sets that draw something anew for each sample: a mask, or an operator and its noise."""

import itertools
import os
import random
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchtv.common.checks import broadcasts_to, check_positive
from torchtv.common.files import PathLike, cache_folder, listing
from torchtv.common.tensors import generator
from torchtv.datasets.map_cache import MapCache
from torchtv.datasets.transform import as_image
from torchtv.instruments.sample import Sample
from torchtv.io.images import IMAGE_SUFFIXES, GreyImages
from torchtv.io.kspace.slices import KSpaceSlices
from torchtv.operators.masks import add_noise, as_mask
from torchtv.operators.wrappers.foreign import for_images

#: From an image's shape and a seed.
Draw = Callable[[tuple[int, ...], int], Any]
_TRIAL_DRAWS = 16  # a line that half of all draws keep is in all of these once in 65,000
_SCAN_SUFFIXES = (".h5", ".hdf5", ".mrd", ".cfl", ".npy", ".mat")


class _Drawn(Dataset[Sample]):
    def __init__(self, draw: Any, seed: int | None) -> None:
        self.draw, self.seed = draw, seed
        self._epoch = torch.zeros((), dtype=torch.long).share_memory_()  # lasting workers see it

    def set_epoch(self, epoch: int) -> None:
        """With a `seed`, move on to this epoch's draws. `fit` calls it."""
        self._epoch.fill_(epoch)

    def _dice(self, index: int) -> random.Random:
        if self.seed is None:
            return random.Random(f"{int(torch.randint(2**62, (), device='cpu'))} {index}")
        return random.Random(f"{self.seed} {int(self._epoch)} {index}")

    def __iter__(self) -> Iterator[Sample]:
        return map(self.__getitem__, range(len(self)))  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker gets a pickle, which cannot hold a lambda by itself."""
        return vars(self) | {"draw": _ByValue(self.draw)}


class _ByValue:
    def __init__(self, function: Any) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self.function),)


class Simulated(_Drawn):
    """Clean images, each measured by a drawn operator with a drawn level of noise.

    Args:
        images: any data set of images or `(image, label)`, as torchvision's are. Or a folder,
            whose pictures are made grey.
        operator: a function of `(shape, seed)`, or one operator for all.
        noise: its standard deviation, or the range to draw that from.
        seed: makes a sample depend only on it, the index and `set_epoch`. Without it, each draw
            is fresh and comes from PyTorch's generator.

    >>> draw = lambda shape, seed: operators.PartialDCT(shape, 0.5, seed=seed)
    >>> f, A, x = torchtv.datasets.Simulated(torch.rand(9, 8, 8), draw, noise=(0, 0.05))[0]
    >>> f.shape
    torch.Size([32])
    """

    def __init__(
        self,
        images: Any,
        operator: Any,
        *,
        noise: float | tuple[float, float] = 0.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(operator, seed)
        is_folder = isinstance(images, str | Path)
        self.images = GreyImages(listing(Path(images), IMAGE_SUFFIXES)) if is_folder else images
        self.noise = tuple(noise) if isinstance(noise, Sequence) else (noise, noise)
        if len(self.noise) != 2:
            raise ValueError(f"noise must be a number or (least, most), got {noise}")
        for level in self.noise:
            check_positive(level, "noise", or_zero=True)

    def __len__(self) -> int:
        return len(self.images)

    @torch.no_grad()
    def __getitem__(self, index: int) -> Sample:
        item, dice = self.images[index], self._dice(index := range(len(self))[index])
        x, A = as_image(item[0] if isinstance(item, tuple | list) else item), self.draw
        seed = dice.getrandbits(31)
        A = A if isinstance(A, torch.nn.Module) else A(tuple(x.shape[-2:]), seed)
        A, sigma = for_images(A, x), dice.uniform(*self.noise)
        f = add_noise(A(x), A, sigma, generator(dice.getrandbits(31)))
        name = self.images.paths[index].name if isinstance(self.images, GreyImages) else str(index)
        return Sample(f, A, x, name, sigma)


class Scans(_Drawn):
    """Every slice of every file of k-space in a folder, as `io.read_kspace` gives them.

    With a mask, a sample is what a scanner with that mask would have stored: its coil maps come
    from the kept samples alone. If the file is fully sampled and has no reference, x is the root
    sum of squares of its coil images.

    Args:
        folder: a folder, or a list of files.
        mask: a function of `(shape, seed)` that says what to keep, centred or not. By default all
            that was measured is kept.
        seed: as for `Simulated`.
        cache: the folder in which all ranks and runs keep the maps; by default the user's cache.
        cache_bytes: the most that it holds.
        sets: of maps. One by default, so that slices stack.
        options: the others of `io.read_kspace`.

    >>> import numpy as np
    >>> np.save("kspace.npy", torch.fft.fft2(torchtv.phantom(32), norm="ortho").numpy())
    >>> lines = lambda shape, seed: operators.cartesian_mask(shape, 0.5, seed=seed)
    >>> f, A, x = torchtv.datasets.Scans(["kspace.npy"], mask=lines)[0]
    >>> x.shape
    torch.Size([32, 32])
    """

    def __init__(
        self,
        folder: PathLike | Sequence[PathLike],
        mask: Draw | None = None,
        *,
        seed: int | None = None,
        cache: PathLike | None = None,
        cache_bytes: float = 4e9,
        sets: int | None = 1,
        **options: Any,
    ) -> None:
        if mask is not None and not callable(mask):
            raise TypeError("mask must be a function; for a fixed one, pass lambda shape, seed: it")
        super().__init__(mask, seed)
        is_folder = isinstance(folder, str | os.PathLike)
        paths: Any = listing(Path(str(folder)), _SCAN_SUFFIXES) if is_folder else folder
        self.options: dict[str, Any] = options | {"sets": sets}
        self.files = []
        for path in paths:
            with KSpaceSlices(path, **self.options) as slices:
                self.files.append(slices)
        self._starts = [0, *itertools.accumulate(map(len, self.files))]
        self._last: KSpaceSlices | None = None
        check_positive(cache_bytes, "cache_bytes", or_zero=True)
        self.cache = Path(cache or cache_folder() / "maps")
        self._maps = MapCache(self.cache, cache_bytes)
        for slices in self.files if mask else ():
            if slices.is_scattered:
                raise ValueError(f"{slices.source} lies along a trajectory, and so takes no mask")
        with torch.random.fork_rng([]):
            grids = {slices.grid for slices in self.files} if mask else ()
            self._centred = {grid: self._draws_centred(grid) for grid in grids}

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Sample:
        index = range(len(self))[index]
        which = int(np.searchsorted(self._starts, index, "right")) - 1
        slices, place = self.files[which], index - self._starts[which]
        if self._last is not None and self._last is not slices:  # one file is open at a time
            self._last.close()
        self._last = slices
        if self.draw is None:
            return slices._sample(place, self._maps)
        keep = self._mask(slices.grid, self._dice(index).getrandbits(31))
        is_centred = slices.centered if (own := self._centred[slices.grid]) is None else own
        return slices._sample(place, self._maps, keep if is_centred else torch.fft.fftshift(keep))

    def _mask(self, grid: tuple[int, ...], seed: int) -> Tensor:
        mask, ndim = as_mask(self.draw(grid, seed)), len(grid)
        if not broadcasts_to(mask.shape[-ndim:], grid) or mask.shape[:-ndim].numel() > 1:
            raise ValueError(f"mask gave shape {tuple(mask.shape)}, but k-space is {grid}")
        return mask.reshape(mask.shape[-ndim:]).expand(grid) != 0

    def _draws_centred(self, grid: tuple[int, ...]) -> bool | None:
        """Whether several draws share a larger block in the middle than around the corner."""
        always = torch.stack([self._mask(grid, seed) for seed in range(_TRIAL_DRAWS)]).all(0)
        middle, corner = (_reach(x) for x in (always, torch.fft.fftshift(always)))
        return None if middle == corner else middle > corner


def _reach(mask: Tensor) -> int:
    """The samples that follow the middle without a gap, along the axes that have one."""
    middle, total = [n // 2 for n in mask.shape], 0
    for axis, k in enumerate(middle):
        line = mask.movedim(axis, -1)[tuple(middle[:axis] + middle[axis + 1 :])].int()
        runs = line[k:].cumprod(0).sum() + line[: k + 1].flip(0).cumprod(0).sum()
        total += 0 if line.all() else int(runs)
    return total

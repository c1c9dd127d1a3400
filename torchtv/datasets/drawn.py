"""Data sets that draw something anew for each sample: a mask, or an operator and its noise."""

import functools
import hashlib
import itertools
import os
import random
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchtv.common.checks import broadcasts_to, check_positive
from torchtv.common.files import PathLike, listing, writing
from torchtv.common.tensors import generator
from torchtv.datasets.transform import as_image
from torchtv.instruments.mri import is_centered
from torchtv.instruments.sample import Sample
from torchtv.io.images import IMAGE_SUFFIXES, GreyImages
from torchtv.io.kspace.slices import FindMaps, KSpaceSlices
from torchtv.operators.masks import add_noise, as_mask
from torchtv.operators.mri.fourier import Fourier
from torchtv.operators.wrappers.foreign import for_images

#: From an image's shape and a seed.
Draw = Callable[[tuple[int, ...], int], Any]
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

    The coil maps are found once, before any mask, and kept on disk. Where a fully sampled file has
    no reference and a mask is drawn, x is the root sum of squares of its coil images.

    Args:
        folder: a folder, or a list of files.
        mask: a function of `(shape, seed)` that says what to keep, centred or not. By default all
            that was measured is kept.
        seed: as for `Simulated`.
        cache: a folder that keeps the maps for later runs; by default a temporary one.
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
        self.cache = Path(cache or tempfile.mkdtemp(prefix="torchtv-maps-"))
        if cache is None:
            weakref.finalize(self, _remove, self.cache, os.getpid())

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Sample:
        index = range(len(self))[index]
        which = int(np.searchsorted(self._starts, index, "right")) - 1
        slices, place = self.files[which], index - self._starts[which]
        if self._last is not None and self._last is not slices:  # one file is open at a time
            self._last.close()
        self._last = slices
        sample = slices._sample(place, functools.partial(self._maps, slices.source, place))
        return sample if self.draw is None else self._masked(sample, self._dice(index))

    def _maps(self, source: str, place: int, find: FindMaps) -> Tensor | None:
        status = os.stat(source) if os.path.exists(source) else None
        version = status and (status.st_size, status.st_mtime_ns)
        key = repr((os.path.abspath(source), version, place, sorted(self.options.items())))
        path = self.cache / f"{hashlib.sha256(os.fsencode(key)).hexdigest()[:32]}.v1.npy"
        if not path.exists():
            maps = find()
            with writing(path, tidy=False) as temporary, temporary.open("wb") as file:
                np.save(file, np.zeros(0) if maps is None else maps.numpy(force=True))
        stored = torch.from_numpy(np.load(path))
        return stored if stored.numel() else None

    def _masked(self, sample: Sample, dice: random.Random) -> Sample:
        f, A, x = sample
        if not isinstance(A, Fourier):
            raise ValueError(f"{sample.name} lies along a trajectory, and so takes no mask")
        mask, ndim = as_mask(self.draw(A.shape, dice.getrandbits(31))).to(f.device), len(A.shape)
        if not broadcasts_to(mask.shape[-ndim:], A.shape) or mask.shape[:-ndim].numel() > 1:
            raise ValueError(f"mask gave shape {tuple(mask.shape)}, but k-space is {A.shape}")
        mask = mask.reshape(mask.shape[-ndim:]).expand(A.shape)
        if is_centered(mask) != A.centered:
            mask = (torch.fft.fftshift if A.centered else torch.fft.ifftshift)(mask)
        if x is None and A.mask.all():
            images = Fourier(A.mask, A.centered, ndim=ndim).adjoint(f).reshape(-1, *A.shape)
            view: Any = sample.view
            x = replace(view, is_joined=True)(images).abs()
            sample = replace(sample, x=x, peak=float(x.max()) or 1.0)
        masked = Fourier(A.mask * mask, A.centered, coils=A.coils, ndim=ndim, sets=A.sets)
        return replace(sample, f=f * mask, A=masked)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker inherits the finaliser
        shutil.rmtree(folder, ignore_errors=True)

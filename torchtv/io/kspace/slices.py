"""From a file of k-space to `(f, A, x)`."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchtv.common.checks import check_choice
from torchtv.common.files import PathLike
from torchtv.instruments import mri
from torchtv.instruments.sample import Sample
from torchtv.instruments.trajectories import UNITS, sampling
from torchtv.io.kspace import maps_for, open_kspace
from torchtv.io.kspace.header import KSpace
from torchtv.io.lab import read_mask, read_trajectory
from torchtv.io.on_demand import Slices
from torchtv.operators.base import Operator
from torchtv.operators.mri.fourier import Fourier
from torchtv.operators.mri.nufft import NUFFT

FindMaps = Callable[[], Tensor | None]
#: From all that the maps depend on, a label and some tensors, and a way to find them.
Remember = Callable[[object, Sequence[Tensor], FindMaps], Tensor | None]
_SETS = {0: "no maps, so coil by coil", 1: "one set of maps", 2: "two sets of maps"}


class KSpaceSlices(Slices):
    """The slices or volumes of a BART, ISMRMRD, fastMRI, `.npy` or `.mat` file, read on demand.

    Each is a `Sample`, whitened and with its coil maps. Its `crop` gives the picture of
    `torchtv mri`, whose options these are. What is not given is found.

    Args:
        source: the file, or `FILE:NAME` for one of its arrays.
        mask: the sampling mask or its file; by default the non-zeros.
        trajectory: the file that says where radial or spiral samples lie.
        size: with a trajectory, the image's side in pixels.
        units: the trajectory's: "pixel" (±0.5), "radians" (±π) or "fov" (±size/2).
        volume: whether a plain array holds a 3-D scan.
        centered: whether the zero frequency is in the middle.
        coil_axis: in a plain array, the axis of the coils.
        coils: a file of coil maps, laid out like k-space; by default ESPIRiT's.
        sets: of maps: 2 for fold-over, and 0 for coil by coil.
        device: where the maps are found, and the samples lie.

    >>> import numpy as np
    >>> np.save("kspace.npy", torch.fft.fft2(torchtv.phantom(32), norm="ortho").numpy())
    >>> f, A, x = torchtv.io.read_kspace("kspace.npy")[0]
    >>> A.shape
    (32, 32)
    """

    def __init__(
        self,
        source: PathLike,
        *,
        mask: PathLike | Tensor | None = None,
        trajectory: PathLike | None = None,
        size: int | None = None,
        units: str | None = None,
        volume: bool = False,
        centered: bool | None = None,
        coil_axis: int | None = None,
        coils: PathLike | None = None,
        sets: int | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        check_choice(units, "--units", (None, *UNITS))
        check_choice(sets, "--sets", (None, *_SETS))
        self.source, self.coils, self.coil_axis = str(source), coils, coil_axis
        self.size, self.units, self.sets = size, units, sets
        self.volume, self.device = volume, device
        self.trajectory = read_trajectory(str(trajectory)) if trajectory else None
        scan: KSpace = self._opened[0]
        if scan.sets > 1:
            raise ValueError(f"{source} has {scan.sets} sets on axis 4; are these the coil maps?")
        scattered = bool(trajectory or scan.trajectory)
        for index in sorted(range(scan.slices), key=lambda k: abs(k - scan.slices // 2)):
            if (middle := scan.read(index)).any():  # a blank slice shows no centring
                break
        self.is_scattered = scattered
        if (mask is not None or volume or centered is not None) if scattered else (size or units):
            raise ValueError(
                "--size and --units go with a trajectory; --mask, --volume and --centered go "
                "without one"
            )
        if centered is None:
            centered = scattered or scan.centered or mri.is_centered(middle)
        self.centered, self.grid = bool(centered), tuple(middle.shape[1:])
        self.mask: Tensor | None = None
        if mask is not None:
            is_file = isinstance(mask, str | Path)
            self.mask = read_mask(str(mask)) if is_file else torch.as_tensor(mask) != 0
            if self.mask.shape not in (self.grid, self.grid[-2:], (1, self.grid[-1])):
                raise ValueError(f"--mask is {tuple(self.mask.shape)}, but k-space is {self.grid}")
        self.ndim = 2 if scattered else len(self.grid)
        self._count, self.axes, self.space = scan.slices, scan.axes, None if size else scan.space
        self.noun = "volume" if self.ndim == 3 else "slice"
        kind = "along a trajectory" if scattered else "centred" if centered else "not centred"
        sizes = f"{len(middle)} coils of {' x '.join(map(str, self.grid))}"
        white = "" if scan.whitening is None else ", whitened by the noise scan"
        self.summary = f"{scan.layout}: {scan.slices} {self.noun}s, {sizes}, {kind}{white}"

    def _open(self, files: contextlib.ExitStack) -> tuple[KSpace, KSpace | None]:
        samples = None if self.trajectory is None else tuple(self.trajectory.shape[:-1])
        axis, given = None if samples else self.coil_axis, None
        scan = files.enter_context(open_kspace(self.source, self.coil_axis, samples, self.volume))
        if self.coils:
            given = files.enter_context(open_kspace(str(self.coils), axis, None, self.volume))
        return scan, given

    def _sample(
        self,
        index: int,
        remembered: Remember = lambda _, __, find: find(),
        keep: Tensor | None = None,
    ) -> Sample:
        """As a scanner would have it that measured only what the centred mask `keep` says."""
        scan, given = self._opened
        f, maps = self._prepared(scan.read(index)), None
        if given is not None:
            maps = self._prepared(maps_for(index, scan, given), -self.ndim - 1)
            maps = maps[: self.sets] if self.sets and given.sets > 1 else maps
        must_find = maps is None and self.sets != 0 and len(f) > 1
        own = self.trajectory
        own = scan.trajectory(index) if own is None and scan.trajectory else own
        x = scan.reference(index).to(self.device) if scan.reference else None
        if own is None:
            mask = (
                (f != 0).any(0) if self.mask is None else self._middled(self.mask.expand(self.grid))
            )
            mask = mask | ~mask.any()  # a blank slice was measured too
            if keep is not None and x is None and mri.is_complete(mask):
                whole = Fourier(self._as_stored(mask), self.centered, ndim=self.ndim)
                x = self._view(True)(whole.adjoint(self._as_stored(f))).abs()
            mask = mask if keep is None else mask & keep.to(mask.device)
            f, facts = f.masked_fill(~mask, 0), [f"{float(mask.float().mean()):.1%} sampled"]
            if must_find:
                centre = self._prepared(scan.calibration(index)) if scan.calibration else f
                place, samples = mri.calibration_data(centre)
                maps = remembered(
                    (place, self.sets), [samples], lambda: mri.grid_maps(centre, self.sets)
                )
                maps = mri.rough_maps(centre) if maps is None and self.sets == 1 else maps
        else:
            if self.sets == 2:
                raise ValueError(
                    "a trajectory takes one set of maps; for a larger object, raise --size"
                )
            shape = (
                (self.size,) * 2 if self.size else scan.shape if maps is None else maps.shape[-2:]
            )
            found = sampling(own, (shape[0], shape[1]) if shape else None, self.units)
            f, points = f.flatten(1), found.points.to(self.device)
            if must_find:
                maps = remembered(
                    found.shape, [f, points], lambda: mri.readout_maps(f, points, found.shape)
                )
            facts = ["trajectory in {}, image {} x {}".format(found.units, *found.shape)]
            facts += [f"{len(points) / (found.shape[0] * found.shape[1]):.1%} sampled"]
        maps = None if maps is None else maps.to(self.device)
        maps = maps[0] if maps is not None and maps.shape[: -self.ndim - 1] == (1,) else maps
        sets = 0 if maps is None else 1 if maps.ndim == self.ndim + 1 else len(maps)
        is_joined = sets > 1 or (sets == 0 and len(f) > 1)
        f = f if is_joined or sets else f[0]
        if own is None:
            f, mask, coils = (self._as_stored(x) for x in (f, mask, f if maps is None else maps))
            A: Operator = Fourier(
                mask, self.centered, coils=coils if sets else None, ndim=self.ndim, sets=sets or 1
            )
        else:
            A = NUFFT(points, found.shape, maps)
        return Sample(
            f,
            A,
            x,
            name=f"{Path(self.source).name}:{index}",
            peak=None if x is None else float(x.abs().max()) or 1.0,
            facts=(*facts, _SETS.get(sets, "several sets of maps")),
            view=self._view(is_joined),
            volume=(self.source, len(self)),
        )

    def _view(self, is_joined: bool) -> mri.View:
        sizes = (self.space.kept, self.space.matrix) if self.space else None
        rounds_down = bool(self.space and self.space.rounds_down)
        return mri.View(self.ndim, is_joined, self.centered, sizes, rounds_down)

    def _middled(self, x: Tensor) -> Tensor:
        """Coil maps are found from centred k-space."""
        x = x if self.centered else torch.fft.fftshift(x, tuple(range(-self.ndim, 0)))
        return x.to(self.device)

    def _as_stored(self, x: Tensor) -> Tensor:
        return x if self.centered else torch.fft.ifftshift(x, tuple(range(-self.ndim, 0)))

    def _prepared(self, x: Tensor, coil_dim: int = 0) -> Tensor:
        if (whitening := self._opened[0].whitening) is not None:
            x = (x.movedim(coil_dim, -1) @ torch.from_numpy(whitening).T).movedim(-1, coil_dim)
        return self._middled(x)


read_kspace = KSpaceSlices

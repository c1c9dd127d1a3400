"""From a tomographic scan's files to `(f, A, x)`."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import check_choice, check_count, check_positive
from torchtv.common.files import PathLike
from torchtv.driver.solution import FitWarning, Solution
from torchtv.instruments.beam import beam_drift
from torchtv.instruments.rings import (
    ONLY_CIRCLES,
    has_rings,
    mirrored_share,
    without_narrow_rings,
    without_rings,
)
from torchtv.instruments.rotation_axis import aligned, rotation_centre, view_shifts
from torchtv.instruments.sample import Sample
from torchtv.instruments.scan_geometry import Geometry
from torchtv.instruments.tomography import first_step, other_arc, typical_slice
from torchtv.io.on_demand import Slices
from torchtv.io.scans import Scan, open_scan
from torchtv.problem.model import NEUMANN_TV

_COARSE = 96  # cells, on which a wrong arc shows as plainly as on all


class ProjectionSlices(Slices):
    """The slices of a tomographic scan, as line integrals, read on demand. A cone is one sample.

    Each is a `Sample`, with flat fields, rings and the centre seen to. The picture of `torchtv ct`,
    whose options these are, is `sample.crop(reconstruct(f, A, **sample.options))`.

    Args:
        source: Data Exchange, NeXus, a TIFF, a folder with a picture per view, `.mat` or `.npy`.
        center: the cell of the rotation axis; found by default.
        arc: the degrees that the views cover; 180 by default.
        angles: a file that lists the views' angles.
        source_distance: from the axis to the source of a fan or a cone.
        detector_distance: from the axis to the detector.
        cell: a detector cell's width, in the unit of those distances.
        beam: "parallel", "fan" (each slice apart) or "cone" (all rows at once).
        bin: average so many neighbouring cells.
        rings: whether to suppress rings; by default if any are found.
        drift: whether to undo a drift of the beam that shows in the air beside the object.
        views: use only so many, evenly spread.
        slices: which ones: a number, or "START:STOP".
        flat: a TIFF or a folder with the open beam's counts.
        dark: the same without a beam.
        pages: what a TIFF's hold: "sinograms" or "projections". By default the first, unless the
            flat field or the angles show otherwise.
        device: where the samples lie.

    >>> import numpy as np
    >>> A = operators.Radon((32, 32), torch.arange(20) * torch.pi / 20, 32)
    >>> np.save("sinogram.npy", A(torchtv.phantom(32)).numpy())
    >>> f, A, x = torchtv.io.read_projections("sinogram.npy")[0]
    >>> f.shape
    torch.Size([20, 32])
    """

    def __init__(
        self,
        source: PathLike,
        *,
        center: float | None = None,
        arc: float | None = None,
        angles: PathLike | None = None,
        source_distance: float | None = None,
        detector_distance: float | None = None,
        cell: float | None = None,
        beam: str | None = None,
        bin: int = 1,
        rings: bool | None = None,
        drift: bool = True,
        views: int | None = None,
        slices: str | int = ":",
        flat: PathLike | None = None,
        dark: PathLike | None = None,
        pages: str | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        if angles and arc is not None:
            raise ValueError("give --angles or --arc, not both")
        check_choice(pages, "--pages", (None, "sinograms", "projections"))
        check_count(bin, "--bin")
        check_count(1 if views is None else views, "--views")
        self.source, self.flat, self.dark, self.angles = str(source), flat, dark, angles
        self.bin, self.pages, self.device, self.is_cone = bin, pages, device, beam == "cone"
        count, thetas, read, stored, places = self._opened
        lengths = _distances(beam, count, stored, (source_distance, detector_distance, cell))
        #: The numbers of the chosen slices, in the scan or in a cone's volume.
        self.chosen = _chosen(str(slices), count // bin if self.is_cone else count)
        self._count = 1 if self.is_cone else len(self.chosen)
        typical = typical_slice(read, count, self.chosen[0])
        (total, cells), self.drift = typical.shape, drift
        drifted = beam_drift(typical) if drift else torch.zeros(1)
        typical = typical - drifted
        assumed = thetas is None and arc is None
        if thetas is None or arc is not None:
            steps = torch.arange(total) if places is None else torch.from_numpy(places)
            thetas = steps.mul((arc or 180) / (int(steps[-1]) + 1)).deg2rad()
        stripes, rows = (
            has_rings(typical) if rings is None else rings,
            count if self.is_cone else None,
        )
        even = without_narrow_rings(typical) if stripes else typical
        #: What was mended, in words.
        self.corrections: tuple[str, ...] = ()
        if assumed and (slip := _wrong_arc(even, thetas, center, lengths)):
            thetas, assumed = 2 * thetas, False
            self._mended(f"the views fit far better if {slip}")
        self._shifts = None if lengths else view_shifts(even, thetas)
        if self._shifts is not None:
            typical, even = (aligned(x, self._shifts) for x in (typical, even))
            self._mended(
                f"the views are not aligned, but shifted by {self._shifts.std():.1f} cells"
            )
        center = rotation_centre(even, thetas, lengths is None) if center is None else center
        self.rings = rings or (stripes and mirrored_share(typical, center) < ONLY_CIRCLES)
        self._whole = Geometry(thetas, cells, center, lengths, rows)
        used = min(views or total, total)
        self._kept, self._typical = torch.arange(used) * total // used, self._corrected(typical)
        self.geometry = self._whole._replace(angles=thetas[self._kept]).binned(bin)
        self.margin = self.geometry.margin(self._typical)
        self.A = self.geometry.projector(self.margin).to(device)
        self.A.traits = self.A.traits.stating("arc", "center", "offset")  # they are settled
        self.summary = (
            f"{len(self.chosen)} slices from {used} views of {cells} cells, centre {center:.2f}"
            + (f", {beam or 'fan'} beam" if lengths else "")
            + (", taken to cover 180°" if assumed else "")
            + (", rings suppressed" if self.rings else "")
            + (f", a drift of {drifted.max() - drifted.min():.1%} undone" if drifted.any() else "")
        )

    def mu(self, **model: Any) -> float:
        """One μ for all slices, so that they look alike, with `reconstruct`'s other options."""
        return float(self.first_step(**model).mu)

    def first_step(self, **model: Any) -> Solution:
        """A typical slice after one iteration, for its `mu`, `noise` and `explained`."""
        return first_step(self._typical, self._kept, self.A, **model)

    @functools.cached_property
    def options(self) -> dict[str, Any]:
        model = {"regularizer": NEUMANN_TV, "bounds": (0, None)}
        return model if self.is_cone else model | {"mu": self.mu(**model)}

    def _open(self, files: contextlib.ExitStack) -> Scan:
        flat, dark = (None if x is None else Path(x) for x in (self.flat, self.dark))
        angles = str(self.angles) if self.angles else None
        return files.enter_context(open_scan(self.source, flat, dark, angles, self.pages))

    def _sample(self, index: int) -> Sample:
        inside = slice(self.margin, self.margin + self.geometry.side)
        if self.is_cone:
            groups = torch.arange(self._opened.slices).unfold(0, self.bin, self.bin).tolist()
            rows = (torch.stack([*map(self._steady, group)]).mean(0) for group in groups)
            f = torch.stack([self._corrected(row)[self._kept] for row in rows], 1)
            view = _Window((list(self.chosen), inside, inside))
        else:
            index = self.chosen[index]
            f, view = self._corrected(self._steady(index))[self._kept], _Window((inside, inside))
        name = f"{Path(self.source).name}:{index}"
        return Sample(f, self.A, name=name, options=_WhenAsked(self), view=view)

    def _steady(self, index: int) -> Tensor:
        sinogram = self._opened.sinogram(index)
        sinogram = sinogram - beam_drift(sinogram) if self.drift else sinogram
        return sinogram if self._shifts is None else aligned(sinogram, self._shifts)

    def _mended(self, words: str) -> None:
        self.corrections += (words,)
        warnings.warn(f"{words}. That was undone", FitWarning, stacklevel=3)

    def _corrected(self, x: Tensor) -> Tensor:
        x = without_rings(x, self._whole) if self.rings else x
        return x.unfold(-1, self.bin, self.bin).mean(-1).to(self.device)


class _WhenAsked(Mapping[str, Any]):
    """The scan's options. Their μ costs a noise estimate, which most uses do without."""

    def __init__(self, scan: ProjectionSlices) -> None:
        self.scan = scan

    def __getitem__(self, name: str) -> Any:
        return self.scan.options[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scan.options)

    def __len__(self) -> int:
        return len(self.scan.options)


@dataclass(frozen=True)
class _Window:
    parts: tuple[Any, ...]

    def __call__(self, u: Tensor) -> Tensor:
        return u[..., *self.parts]


def _wrong_arc(
    sinogram: Tensor, angles: Tensor, center: float | None, lengths: tuple[float, float] | None
) -> str | None:
    """Judged on a coarse copy, about the centre that the assumed arc gives."""
    binning, cells = max(sinogram.shape[1] // _COARSE, 1), sinogram.shape[1]
    with warnings.catch_warnings(action="ignore"):
        place = rotation_centre(sinogram, angles, lengths is None) if center is None else center
    coarse = sinogram.unfold(-1, binning, binning).mean(-1)
    geometry = Geometry(angles, cells, min(max(place, 0), cells - 1), lengths).binned(binning)
    return other_arc(coarse, geometry.projector(geometry.margin(coarse)), center is not None)


def _distances(
    beam: str | None,
    slices: int,
    stored: tuple[float, ...] | None,
    given: tuple[float | None, ...],
) -> tuple[float, float] | None:
    """Those of the source and the detector, in cells; None for parallel beams."""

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


read_projections = ProjectionSlices

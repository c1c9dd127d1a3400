"""The grid on which a scan is solved, and its projector."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv._memory import check_pixels
from torchtv.instruments.rotation_axis import is_full_turn
from torchtv.instruments.tomography import edges, is_truncated
from torchtv.operators.tomography.divergent import ConeBeam, FanBeam
from torchtv.operators.tomography.radon import Radon
from torchtv.operators.tomography.redundancy import redundancy_weights

_SHIFTED = 0.15  # of the detector; an axis further from its middle makes a half acquisition
_MARGIN = 0.25  # of the side, around an object that reaches past the detector, to hold the rest


class Geometry(NamedTuple):
    angles: Tensor
    cells: int
    center: float
    #: Of the source and the detector from the axis, in cells; None for parallel beams.
    distances: tuple[float, float] | None = None
    #: A cone's.
    rows: int | None = None

    @property
    def is_half_acquisition(self) -> bool:
        return is_full_turn(self.angles) and abs(self.center / self.cells - 0.5) > _SHIFTED

    @property
    def side(self) -> int:
        """Of the image. A pixel is as wide as a cell's shadow at the axis."""
        longer = max(self.center, self.cells - 1 - self.center)
        return 2 * math.ceil(longer + 0.5) if self.is_half_acquisition else self.cells

    def margin(self, sinogram: Tensor) -> int:
        if self.is_half_acquisition:  # its inner edge always cuts the object
            outer = edges(sinogram)[self.center < self.cells / 2]
            cut = bool(outer.mean() > 0.1 * sinogram.amax(1).mean())
        else:
            cut = is_truncated(sinogram)
        return round(_MARGIN * self.side) if cut else 0

    def projector(self, margin: int = 0) -> Radon | FanBeam | ConeBeam:
        plane, angles = (self.side + 2 * margin,) * 2, self.angles.float()
        check_pixels((self.rows or 1, *plane), "the scan")
        if self.distances is None:
            return Radon(plane, angles, self.cells, self.center)
        source, detector = self.distances
        zoom = 1 + detector / source
        place = {"source_distance": source * zoom, "detector_distance": detector * zoom}
        place |= {"spacing": zoom, "center": self.center}
        if self.rows is None:
            return FanBeam(plane, angles, self.cells, **place)
        return ConeBeam((self.rows, *plane), angles, (self.rows, self.cells), **place)

    def filtered_back_projection(self, f: Tensor, margin: int) -> Tensor:
        """With the Hann window. Views that end within the object go on as they end."""
        if self.distances is not None or not (margin or self.is_half_acquisition):
            return self.projector().to(f.device).fbp(f, window="hann")
        if self.is_half_acquisition:
            places = torch.arange(self.cells) - self.center
            arcs = torch.full_like(self.angles, math.tau / len(self.angles))
            f = f * 2 * redundancy_weights(self.angles, arcs, 0 * places, places).to(f)
        more = self.side // 2
        wider = Radon(
            (self.side,) * 2, self.angles.float(), self.cells + 2 * more, self.center + more
        )
        f = pad(f[None], (more, more), "replicate" if margin else "constant")[0]
        return wider.to(f.device).fbp(f, window="hann")

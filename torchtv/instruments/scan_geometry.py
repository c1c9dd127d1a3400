"""The grid on which a scan is solved, and its projector."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.memory import check_pixels
from torchtv.instruments.rotation_axis import is_full_turn
from torchtv.instruments.tomography import is_truncated
from torchtv.operators.tomography.divergent import ConeBeam, FanBeam
from torchtv.operators.tomography.radon import SHIFTED, Radon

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
        return is_full_turn(self.angles) and abs(self.center / self.cells - 0.5) > SHIFTED

    @property
    def side(self) -> int:
        """Of the image. A pixel is as wide as a cell's shadow at the axis."""
        longer = max(self.center, self.cells - 1 - self.center)
        return 2 * math.ceil(longer + 0.5) if self.is_half_acquisition else self.cells

    def binned(self, binning: int) -> "Geometry":
        """For cells, and a cone's rows, that are averaged in groups."""
        return Geometry(
            self.angles,
            self.cells // binning,
            (self.center + 0.5) / binning - 0.5,
            self.distances and (self.distances[0] / binning, self.distances[1] / binning),
            self.rows and self.rows // binning,
        )

    def margin(self, sinogram: Tensor) -> int:
        # The inner edge of a half acquisition always cuts the object.
        sides = [int(self.center < self.cells / 2)] if self.is_half_acquisition else [0, 1]
        return round(_MARGIN * self.side) if is_truncated(sinogram, sides) else 0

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

    def back_projector(self, margin: int) -> Callable[[Tensor], Tensor]:
        """Filtered, with the Hann window. Views that end within the object go on as they end."""
        more = self.side // 2 if margin and self.distances is None else 0
        # The inner edge of a half acquisition is no end of the view.
        outer = [self.center > self.cells / 2, self.center < self.cells / 2]
        before, after = (more * (side or not self.is_half_acquisition) for side in outer)
        A = self.projector()
        if more:
            wider = self.cells + before + after, self.center + before
            A = Radon((self.side,) * 2, self.angles.float(), *wider)
        return lambda f: A.to(f.device).fbp(
            pad(f, (before, after), "replicate") if more else f, window="hann"
        )

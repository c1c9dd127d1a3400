"""Fan-beam and cone-beam tomography."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from torchtv.common.checks import check_count, check_fixed, check_positive
from torchtv.common.tensors import by_parts, real_dtype, white_noise
from torchtv.kernels.projection import Beams
from torchtv.operators.core.preconditioner import Preconditioner
from torchtv.operators.tomography.scanner import Scanner, Window, redundancy_weights


class Divergent(Scanner):
    """Rays from a point that circles the axis."""

    rows = 1

    def _place(self, source_distance: float, detector_distance: float, spacing: float) -> None:
        lengths = {
            "source_distance": source_distance,
            "detector_distance": detector_distance,
            "spacing": spacing,
        }
        for name, value in lengths.items():
            check_fixed(value, name)
            check_positive(value, name, or_zero=name == "detector_distance")
        self.source_distance, self.detector_distance, self.spacing = map(float, lengths.values())
        radius = math.hypot(*(size // 2 + 1 for size in self.shape[-2:]))
        if self.source_distance <= radius:
            raise ValueError(
                f"source_distance={self.source_distance:g} puts the source inside the object, "
                f"whose corners are {radius:.1f} pixels from the axis; give the distance in pixels"
            )

    @property
    def _beams(self) -> Beams:
        magnification = 1 + self.detector_distance / self.source_distance
        depth, height, width = (1, *self.shape)[-3:]
        pitch = self.spacing / magnification
        return Beams(
            (depth, height, width), self.rows, self.detectors, pitch, 1 / self.source_distance
        )

    def _tangents(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Of each cell's and each row's angle from the central ray."""
        beams = self._beams
        cells, rows = (
            torch.arange(n, device=like.device).to(real_dtype(like))
            for n in (beams.cells, beams.rows)
        )
        unit = beams.pitch * beams.divergence
        return (cells - self.center) * unit, (rows[:, None] - beams.rows // 2) * unit

    def fbp(self, f: Any, *, window: Window = "ramp") -> Tensor:
        """Filtered back-projection; for a cone, that of Feldkamp, Davis and Kress.

        A full turn, or half a turn plus the fan's angle, sees every line. Lines that are seen twice
        share their weight smoothly.
        """
        f, beams = self.check_measurements(f), self._beams
        across, up = self._tangents(f)
        arcs = self._arcs(f, 2 * math.pi)
        weights = arcs[..., None] * redundancy_weights(
            self.angles.detach().to(arcs), arcs, across.detach().atan(), across.detach()
        )
        f = f if len(self.shape) == 3 else f[..., None, :]
        f = f * weights[..., None, :] * (1 + across.square() + up.square()).rsqrt()
        # The filter's tails reach past the detector, where the corners of the volume fall.
        filtered = self._ramp_filtered(pad(f, (beams.cells,) * 2), window) / beams.pitch
        x = by_parts(self._weighted_back_projection, filtered)
        return x if len(self.shape) == 3 else x[..., 0, :, :]

    def _weighted_back_projection(self, f: Tensor) -> Tensor:
        beams, lead, (rows, cells) = self._beams, f.shape[:-3], f.shape[-2:]
        z, down, x = (torch.arange(n, device=f.device).to(f.dtype) - n // 2 for n in beams.shape)
        angles = self.angles.to(f.dtype).expand(*lead, -1).reshape(-1, f.shape[-3], 1, 1, 1)
        total, y = f.new_zeros(len(angles), *beams.shape), -down[:, None]
        for view, angle in zip(f.reshape(-1, *f.shape[-3:]).split(1, 1), angles.unbind(1)):
            zoom = (1 + beams.divergence * (y * angle.cos() - x * angle.sin())).reciprocal()
            cell = (
                (x * angle.cos() + y * angle.sin()) * zoom / beams.pitch + self.center + beams.cells
            )
            row = z[:, None, None] * zoom / beams.pitch + rows // 2
            places = torch.broadcast_tensors((2 * cell + 1) / cells - 1, (2 * row + 1) / rows - 1)
            seen = grid_sample(view, torch.stack(places, -1).flatten(1, 2), align_corners=False)
            total = total.addcmul(seen.view(total.shape), zoom.square())
        return total.view(*lead, *beams.shape)

    def _view_filter(self, like: Tensor) -> Preconditioner:
        """That of parallel beams has the right shape, and Lanczos's method finds its size."""
        shape = self.measurement_shape or ()
        noise = white_noise(shape, like.real).expand(*self.batch_shape, *shape)
        return (
            super()
            ._view_filter(like)
            .scaled_above(lambda f: self(self.adjoint(f)), noise, len(shape))
        )


class FanBeam(Divergent):
    """Line integrals from a point to a flat detector: `(..., H, W)` to `(..., angles, detectors)`.

    Lengths are in pixels. The axis passes through pixel `shape // 2`. With x to the right and y up,
    the source is at `source_distance` · (sin θ, −cos θ), and the cells run along (cos θ, sin θ). So
    with a distant source it tends to `Radon`. The adjoint is exact.

    Args:
        shape: `(H, W)`.
        angles: in radians; leading dimensions give each sample its own.
        detectors: the number of cells.
        source_distance, detector_distance: both from the axis.
        spacing: the width of a cell.
        center: the cell that the central ray meets; by default `detectors // 2`.

    >>> angles = torch.arange(20) * torch.pi / 10
    >>> A = operators.FanBeam((32, 32), angles, 64, source_distance=80, detector_distance=40)
    >>> A.fbp(A(torchtv.phantom(32))).shape
    torch.Size([32, 32])
    """

    self_contained = True

    def __init__(
        self,
        shape: tuple[int, ...],
        angles: Any,
        detectors: int,
        *,
        source_distance: float,
        detector_distance: float,
        spacing: float = 1.0,
        center: float | Tensor | None = None,
    ) -> None:
        super().__init__(shape, None)
        if len(self.shape) != 2:
            raise ValueError(f"shape must be (H, W) for FanBeam, got {self.shape}; use ConeBeam")
        self._store(angles, detectors, center)
        self._place(source_distance, detector_distance, spacing)


class ConeBeam(Divergent):
    """`FanBeam` for volumes: `(..., D, H, W)` to `(..., angles, rows, columns)`.

    The axis runs along D, and the source circles in slice `D // 2`, which falls on row `rows // 2`.
    Rows count the same way as slices. `detectors` is `(rows, columns)`, and cells are square.

    >>> angles = torch.arange(6) * torch.pi / 3
    >>> distances = {"source_distance": 40, "detector_distance": 20}
    >>> A = operators.ConeBeam((8, 16, 16), angles, (12, 32), **distances)
    >>> A(torch.ones(8, 16, 16)).shape
    torch.Size([6, 12, 32])
    """

    self_contained = True

    def __init__(
        self,
        shape: tuple[int, ...],
        angles: Any,
        detectors: tuple[int, int],
        *,
        source_distance: float,
        detector_distance: float,
        spacing: float = 1.0,
        center: float | Tensor | None = None,
    ) -> None:
        super().__init__(shape, None)
        if len(self.shape) != 3 or not isinstance(detectors, tuple | list) or len(detectors) != 2:
            raise ValueError(
                "ConeBeam needs a shape (D, H, W) and detectors (rows, columns), "
                f"got {self.shape} and {detectors}"
            )
        check_count(detectors[0], "the detector's rows")
        self.rows = int(detectors[0])
        self._store(angles, detectors[1], center, self.rows)
        self._place(source_distance, detector_distance, spacing)

    # The slant is so mild that the short cuts of the plain projector hold.
    preconditioner, data_step = Scanner.preconditioner, Scanner.data_step

    def _slant(self, like: Tensor) -> Tensor:
        """How much longer a ray is than its shadow in a slice."""

        def find() -> Tensor:
            across, up = self._tangents(like)
            return (1 + up.square() / (1 + across.square())).sqrt()

        return self.cached("slant", like, find)

    def _forward(self, x: Tensor) -> Tensor:
        return super()._forward(x) * self._slant(x)

    def _adjoint(self, f: Tensor) -> Tensor:
        return super()._adjoint(f * self._slant(f))

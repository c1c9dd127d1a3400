"""Parallel-beam tomography."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtv.common.tensors import real_dtype
from torchtv.kernels.projection import Beams
from torchtv.operators.tomography.scanner import Scanner, Window, redundancy_weights

#: Of the detector; an axis further from its middle makes a full turn a half acquisition.
SHIFTED = 0.15
_NEARLY_A_TURN = 0.9 * math.tau


class Radon(Scanner):
    """Line integrals along parallel beams: `(..., H, W)` to `(..., angles, detectors)`.

    The orientation, centre and units are those of scikit-image's `radon`, transposed: pixel
    (i, j) falls on the detector at (j − W//2) cos θ − (i − H//2) sin θ + center, and cells are
    one pixel wide. The adjoint is exact.

    Args:
        shape: `(H, W)`.
        angles: in radians; leading dimensions give each sample its own.
        detectors: the number of cells; by default enough for the diagonal, as with `circle=False`.
        center: the cell on which the axis of rotation falls; by default `detectors // 2`.
            Gradients reach it and the angles.

    >>> A = operators.Radon((32, 32), torch.arange(20) * torch.pi / 20)
    >>> A(torchtv.phantom(32)).shape
    torch.Size([20, 46])
    """

    self_contained = True

    def __init__(
        self,
        shape: tuple[int, ...],
        angles: Any,
        detectors: int | None = None,
        center: float | Tensor | None = None,
    ) -> None:
        super().__init__(shape, None)
        if len(self.shape) != 2:
            raise ValueError(
                f"shape must be (H, W) for Radon, got {self.shape}; "
                "give slices as a leading dimension, or use Frames"
            )
        detectors = math.ceil(math.sqrt(2) * max(self.shape)) if detectors is None else detectors
        self._store(angles, detectors, center)

    @property
    def _beams(self) -> Beams:
        return Beams((1, self.shape[0], self.shape[1]), 1, self.detectors)

    def fbp(self, f: Any, *, window: Window = "ramp") -> Tensor:
        """Filtered back-projection, with each view weighted by the arc that it stands for.

        In a half acquisition, a full turn with the axis near the detector's edge, the lines that
        are seen twice share their weight.
        """
        f, A = self.check_measurements(f), self
        if self.is_half_acquisition:
            angles, cells = self.angles.detach().to(real_dtype(f)), self.detectors
            places = torch.arange(cells, device=f.device) - self._axis
            f = 2 * f * redundancy_weights(angles, self._arcs(f, math.tau), 0 * places, places)
            # The filter's tails reach past the detector, to where the other side is seen.
            f, A = (
                pad(f, (cells, cells)),
                Radon(self.shape, self.angles, 3 * cells, self.center + cells),
            )
        arcs = self._arcs(f)
        weights = self._per_view(math.pi * arcs / arcs.sum(-1, keepdim=True))
        return A.adjoint(self._ramp_filtered(f, window) * weights)

    @property
    def _axis(self) -> float:
        return self.center if isinstance(self.center, float) else float(self.center.detach())

    @property
    def is_half_acquisition(self) -> bool:
        if abs(self._axis / self.detectors - 0.5) <= SHIFTED:
            return False
        return bool((self._arcs(self.angles, math.tau).sum(-1) > _NEARLY_A_TURN).all())

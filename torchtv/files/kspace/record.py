"""What every reader of k-space returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor


class ReconSpace(NamedTuple):
    """The image that the file asks for, along the readout, the lines and the partitions."""

    #: How many of the solved pixels lie in its field of view.
    kept: tuple[int, ...]
    matrix: tuple[int, ...]
    #: In millimetres, always three, if the file gives them.
    voxel: tuple[float, ...] | None = None


class KSpace(NamedTuple):
    #: The number of images, each of which is a slice or a volume.
    slices: int
    #: (coils, H, W), (coils, H, W, D) for a volume, or (coils, *samples) along a trajectory.
    read: Callable[[int], Any]
    layout: str
    space: ReconSpace | None = None
    #: A slice's `(*samples, 2)` and the image's shape, if the file holds them.
    trajectory: Callable[[int], Tensor] | None = None
    shape: tuple[int, int] | None = None
    #: A separate scan, laid out like `read`'s, that serves only to find the coil maps.
    calibration: Callable[[int], Any] | None = None
    #: The matrix that makes the coils' noise white.
    whitening: np.ndarray | None = None
    #: True where the format says so.
    centered: bool | None = None
    #: BART's sizes from its axis 4 on, over which the images are counted, first axis fastest.
    axes: tuple[int, ...] = ()
    #: Of coil maps. With more than one, `read` gives (sets, coils, ...).
    sets: int = 1

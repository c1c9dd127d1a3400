"""What every reader of k-space returns, and the XML header that ISMRMRD and fastMRI share."""

from collections.abc import Callable
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from torch import Tensor

from torchtv.common.memory import check_pixels


class ReconSpace(NamedTuple):
    """The image that the file asks for, along the readout, the lines and the partitions."""

    #: How many of the solved pixels lie in its field of view.
    kept: tuple[int, ...]
    matrix: tuple[int, ...]
    #: In millimetres, always three, if the file gives them.
    voxel: tuple[float, ...] | None = None
    #: Whether a crop starts at (N − n) // 2, as fastMRI's does, and not about the point N // 2.
    rounds_down: bool = False
    #: Rows for the three axes' directions and the first image's middle, in DICOM's coordinates.
    placement: np.ndarray | None = None

    def affine(self) -> np.ndarray | None:
        """From indices to NIfTI's coordinates, which run to the right and the front."""
        if self.placement is None:
            return None
        steps = self.placement[:3].T * (self.voxel or (1, 1, 1))
        corner = self.placement[3] - steps @ [n // 2 for n in (*self.matrix, 1)[:3]]
        return np.diag([-1, -1, 1, 1]) @ np.block([[steps, corner[:, None]], [0, 0, 0, 1]])


class Space(NamedTuple):
    matrix: tuple[int, ...]
    #: In millimetres; zero where the header has none.
    field_of_view: tuple[float, ...]

    @property
    def voxel(self) -> tuple[float, ...] | None:
        sizes = [mm / n for mm, n in zip(self.field_of_view, self.matrix)]
        return (*sizes[:2], sizes[2] or 1.0) if all(sizes[:2]) else None


class Encoding(NamedTuple):
    encoded: Space
    recon: Space
    trajectory: str
    #: The line and the partition that pass through the centre of k-space.
    centre: tuple[int, int]
    calibration_mode: str
    multiband: int

    def recon_space(self) -> ReconSpace:
        ndim = 3 if self.encoded.matrix[2] > 1 else 2
        kept, matrix = [], []
        for axis in range(ndim):
            n, wanted = self.encoded.matrix[axis], self.recon.matrix[axis]
            mm, wanted_mm = self.encoded.field_of_view[axis], self.recon.field_of_view[axis]
            inside = round(n * wanted_mm / mm) if mm and wanted_mm else min(n, wanted)
            kept.append(wanted if abs(inside - wanted) <= 1 else inside)  # millimetres are rounded
            matrix.append(wanted if mm and wanted_mm else kept[-1])
        check_pixels(kept, "its reconSpace")
        return ReconSpace(tuple(kept), tuple(matrix), self.recon.voxel)


def encodings(xml: Any) -> list[Encoding]:
    return [_encoding(x) for x in ElementTree.fromstring(xml).findall(".//{*}encoding")]


def _text(element: ElementTree.Element, path: str) -> str:
    return (element.findtext("/".join(f"{{*}}{x}" for x in path.split("/"))) or "").strip().lower()


def _encoding(element: ElementTree.Element) -> Encoding:
    def space(name: str) -> Space:
        matrix = tuple(max(int(_text(element, f"{name}/matrixSize/{k}") or 1), 1) for k in "xyz")
        check_pixels(matrix, f"its {name}")
        return Space(
            matrix, tuple(float(_text(element, f"{name}/fieldOfView_mm/{k}") or 0) for k in "xyz")
        )

    encoded, recon = space("encodedSpace"), space("reconSpace")
    line, partition = (
        int(
            _text(element, f"encodingLimits/kspace_encoding_step_{k}/center")
            or encoded.matrix[k] // 2
        )
        for k in (1, 2)
    )
    return Encoding(
        encoded,
        recon if max(recon.matrix) > 1 else encoded,
        _text(element, "trajectory") or "cartesian",
        (line, partition),
        _text(element, "parallelImaging/calibrationMode"),
        int(_text(element, "parallelImaging/multiband/multiband_factor") or 1),
    )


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
    #: An image's own reconstruction, if the file holds one.
    reference: Callable[[int], Any] | None = None

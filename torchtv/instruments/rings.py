"""Rings: a detector cell whose gain is off adds the same error to every view."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d, pad

from torchtv import functional
from torchtv.instruments.scan_geometry import Geometry

_PARTS = 4
#: Of `mirrored_share`. Faulty cells give 0, give or take 0.15 on a detector of a hundred.
SOME_CIRCLES, ONLY_CIRCLES = 0.45, 0.8
#: Broad stripes are found on about this many cells and views. A median takes the narrower ones.
_COARSE = 200
_BROADEST = 4  # periods across the detector; slower changes are left to the object
# These two were chosen on two real scans, a phantom and a tube around the axis.
_EDGE = 20.0  # times the median squared slope; a steeper one is an edge, even if it is a circle
_RIDGE = 0.1  # on the offsets' size
_ITERATIONS = 20  # of the 200 unknowns, the ridge leaves few slow ones


def _offsets(sinogram: Tensor) -> Tensor:
    """What lifts each cell's mean above the median of its neighbours'. Edges stay, as steps."""
    half = max(sinogram.shape[-1] // _COARSE, 1)
    around = pad(sinogram[None], (half, half), "replicate")[0].unfold(-1, 2 * half + 1, 1)
    return sinogram - around.median(-1).values


def has_rings(sinogram: Tensor) -> bool:
    """Whether the offsets keep their sign through all quarters of the scan, in many cells.

    By chance they do in one cell of eight at most.
    """
    if len(sinogram) < 4 * _PARTS:
        return False
    means = torch.stack([part.mean(0) for part in sinogram.tensor_split(_PARTS)])
    steady = _offsets(means).sign().sum(0).abs() == _PARTS
    return bool(steady.float().mean() > 1 / 4)


def mirrored_share(sinogram: Tensor, center: float) -> float:
    """The offsets' correlation with their mirror image: near 1 for a specimen's own circles."""
    offsets = _offsets(sinogram.mean(0, keepdim=True))[0]
    return float(
        (offsets * _mirrored(offsets, center)).sum() / offsets.square().sum().clamp_min(1e-30)
    )


def _mirrored(offsets: Tensor, center: float) -> Tensor:
    places = 2 * center - torch.arange(len(offsets), dtype=offsets.dtype)
    inside, places = (places >= 0) & (places <= len(offsets) - 1), places.clamp(0, len(offsets) - 1)
    return (
        offsets[places.floor().long()].lerp(offsets[places.ceil().long()], places.frac()) * inside
    )


def without_lone_rings(sinogram: Tensor, center: float) -> Tensor:
    """It keeps what both sides of the axis share."""
    offsets = _offsets(sinogram.mean(0, keepdim=True))[0]
    other = _mirrored(offsets, center)
    shared = offsets.sign() * offsets.abs().minimum(other.abs()) * (offsets * other > 0)
    return sinogram - (offsets - shared)


def without_narrow_rings(sinogram: Tensor) -> Tensor:
    """The object's own details move from view to view, and so leave the mean smooth."""
    return sinogram - _offsets(sinogram.mean(0, keepdim=True))


def without_rings(sinogram: Tensor, geometry: Geometry) -> Tensor:
    """Broad stripes are the offsets without which the slice is flattest between its edges."""
    if mirrored_share(sinogram, geometry.center) > SOME_CIRCLES:
        return without_lone_rings(sinogram, geometry.center)
    sinogram = without_narrow_rings(sinogram)
    every, binning = (max(size // _COARSE, 1) for size in sinogram.shape)
    coarse = geometry._replace(angles=geometry.angles[::every], rows=None).binned(binning)
    offsets = _flattening_offsets(sinogram[::every].unfold(1, binning, binning).mean(-1), coarse)
    offsets = interpolate(offsets[None, None], scale_factor=binning, mode="linear")
    return sinogram - pad(offsets, (0, sinogram.shape[1] % binning), "replicate")[0]


@torch.enable_grad()
def _flattening_offsets(sinogram: Tensor, geometry: Geometry) -> Tensor:
    cells, image_of = sinogram.shape[1], geometry.back_projector(geometry.margin(sinogram))
    places = torch.arange(geometry.side) - geometry.side // 2
    seen = places[:, None] ** 2 + places**2 < (geometry.side / 2 - 1) ** 2

    def slopes_of(f: Tensor) -> Tensor:
        return functional.gradient(image_of(f), boundary="neumann")

    slopes = slopes_of(sinogram)
    squares = slopes.square().sum(0, keepdim=True)
    if not (typical := squares[0, seen].median()) > 0:
        return sinogram.new_zeros(cells)
    unwanted = slopes / (1 + (max_pool2d(squares, 5, 1, 2) / (_EDGE * typical)).square())
    # White noise through this filter is the prior on the offsets, and evens out their curvatures.
    periods = torch.fft.rfftfreq(2 * cells) * (cells / _BROADEST)
    response = periods.square() / (1 + periods.square()) ** 1.5 * (2 * cells * typical.sqrt())
    white = sinogram.new_zeros(cells, requires_grad=True)
    optimizer = torch.optim.LBFGS([white], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def offsets() -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(white, 2 * cells) * response)[:cells]

    def cost() -> Tensor:
        left = unwanted - slopes_of(offsets().expand_as(sinogram))
        value = (left * seen).square().sum() / (typical * cells) + _RIDGE * white.square().sum()
        [white.grad] = torch.autograd.grad(value, white)
        return value.detach()

    optimizer.step(cost)
    return offsets().detach()

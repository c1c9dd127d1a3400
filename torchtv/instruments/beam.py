"""What the air beside the object says of the beam: its level, and how that drifts."""

import torch
from torch import Tensor

from torchtv.common.fft import cosine_transform, inverse_cosine_transform
from torchtv.common.tensors import GAUSSIAN_MEDIAN
from torchtv.instruments.tomography import EDGE, edges, is_truncated

_SIGNIFICANT = 4.0  # standard deviations, which noise passes in one of 16,000 coefficients
_FAINT = 0.1  # of the deepest shadow; what stays below it on average is taken for air
_LEVEL = 0.01  # of the shadow's depth; a disc that just fills the detector rises by 0.15 there
_DARK = 0.25  # of the brightest cell's mean; a beam's own profile falls off far less
_BRIGHTEST = 0.8  # of the brightest cell's mean, below which an edge is taken to be shaded


def open_beam(counts: Tensor) -> Tensor | None:
    """A flat field for a sinogram of counts; None unless both of its edges see air."""
    left, right = (side.mean() for side in edges(counts))
    if left.minimum(right) <= _BRIGHTEST * counts.mean(0).max().clamp_min(0):
        return None
    return ((left + right) / 2).expand(counts.shape[1])


def is_bright_on_black(counts: Tensor) -> bool:
    """As in emission or a dark field: both edges are dark, where a beam would be brightest."""
    left, right = (side.mean() for side in edges(counts))
    return bool(left.maximum(right) < _DARK * counts.mean(0).max())


def beam_drift(sinogram: Tensor) -> Tensor:
    """What a changing beam adds to each view's line integrals, `(views, 1)`; zeros if nothing does.

    Both edges see the same drift, so their difference tells the noise, and the cosine coefficients
    that stand above it are kept. An object that reaches the edges passes for drift too. But taking
    that off would not make the views' totals more alike, and those are the object's one mass.
    """
    left, right = (cosine_transform(side.mT, 1) for side in _air(sinogram))
    both, apart = (left + right) / 2, (left - right).abs() / 2
    noise = apart.median() / GAUSSIAN_MEDIAN
    found = inverse_cosine_transform(both * (both.abs() > _SIGNIFICANT * noise), 1).mT
    if len(found) < 2 or not (sinogram - found).sum(1).var() < sinogram.sum(1).var() / 2:
        return torch.zeros_like(found)
    change = found - found[0]
    if is_truncated(sinogram - change) and not _ends_in_air(sinogram):
        return torch.zeros_like(found)
    return change if is_truncated(sinogram - change) else found


def _air(sinogram: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of each edge, widened halfway to where the object's shadow begins."""
    left, right = edges(sinogram)
    shadow = sinogram.mean(0) - (left + right).mean() / 2
    clear = shadow < _FAINT * shadow.max()
    width = int((clear & clear.flip(0)).cumprod(0).sum()) // 2
    if width <= max(1, EDGE * len(shadow)):
        return left, right
    return sinogram[:, :width].mean(1, True), sinogram[:, -width:].mean(1, True)


def _ends_in_air(sinogram: Tensor) -> bool:
    """Air is level towards the edges, whatever its value. An object's shadow is not."""
    shadow, width = sinogram.mean(0), max(2, round(EDGE * sinogram.shape[1]))
    sides = torch.stack([shadow[: 2 * width], shadow.flip(0)[: 2 * width]])
    rises = (sides[:, width:].mean(1) - sides[:, :width].mean(1)).abs()
    return bool((rises < _LEVEL * (shadow.max() - shadow.min())).all())

"""Sharing a line's weight between the two views that may see it (Noo et al., 2002)."""

import math

import torch
from torch import Tensor

_TAPER = math.radians(20)  # over which the ends of an arc fade in; wide enough for the ramp filter


def redundancy_weights(angles: Tensor, arcs: Tensor, fan: Tensor, places: Tensor) -> Tensor:
    """(..., views, cells), for cells at these `fan` angles and `places` on the detector.

    The line of (θ, γ) is seen again at (θ + π − 2γ, −γ), if the arc and the detector reach there.
    """
    ordered = (angles % math.tau).sort().values
    wedge, last = ordered.diff(append=ordered[..., :1] + math.tau).max(-1, keepdim=True)
    step = arcs.amax(-1, keepdim=True)
    start, span = ordered.gather(-1, last) + wedge - step / 2, math.tau - wedge + step

    def in_arc(angle: Tensor) -> Tensor:
        along = (angle - start[..., None]) % math.tau
        inside = _fade(along.minimum(span[..., None] - along) / _TAPER)
        return torch.where((wedge < 2 * step)[..., None], 1, inside)

    margin = (places[-1] - places[0]) / max(len(places) - 1, 1) / 2
    low, high = places[0] - margin, places[-1] + margin
    # A centred detector sees both; a shifted one fades in across the part that does.
    width = 2 * (-low).minimum(high).minimum((high + low).abs()).clamp_min(margin)

    def on_detector(place: Tensor) -> Tensor:
        return _fade((place - low).minimum(high - place) / width)

    own = in_arc(angles[..., None]) * on_detector(places)
    other = in_arc(angles[..., None] + math.pi - 2 * fan) * on_detector(-places)
    return own / (own + other).clamp_min(torch.finfo(own.dtype).tiny)


def _fade(x: Tensor) -> Tensor:
    return (x.clamp(0, 1) * (math.pi / 2)).sin().square()

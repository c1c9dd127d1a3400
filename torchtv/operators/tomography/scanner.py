"""What the beams share: a circular orbit, a flat detector and one projector."""

import copy
import math
import numbers
import warnings
from collections.abc import Iterator
from typing import Any, Literal

import torch
from torch import Tensor

from torchtv.common.autograd import apply_linear
from torchtv.common.checks import check_choice, check_count, check_finite
from torchtv.common.fft import fast_length
from torchtv.common.tensors import as_float, by_parts, is_concrete, is_tracked, real_dtype, register
from torchtv.kernels.projection import Beams, back_project, project, trace
from torchtv.operators.base import Alternative, DataStep, Operator
from torchtv.operators.core.preconditioner import Preconditioner

_TAPER = math.radians(20)  # over which the ends of an arc fade in; wide enough for the ramp filter
Window = Literal["ramp", "hann"]

_FEWEST_VIEWS = 6  # twice the unknowns of `centre_from_mass`
_SPARE_EVERY = 6  # few enough that the other views ask for nearly the same μ
#: Over the image's side: a turn of four pixels at the rim. It did best of 0, 4, 8 and 12 on scans
#: of finer images.
_SECTOR = 8.0


class Scanner(Operator):
    """A subclass describes its `_beams`."""

    angles: Tensor
    detectors: int
    center: float | Tensor

    def _store(
        self, angles: Any, detectors: int, center: float | Tensor | None, *rows: int
    ) -> None:
        if min(self.shape[-2:]) < 2:
            raise ValueError(f"slices must be at least 2 x 2, got shape {self.shape}")
        angles = as_float(angles, "angles")
        if not angles.ndim or not angles.numel() or angles.is_complex():
            raise ValueError(f"angles must be a list of radians, got shape {tuple(angles.shape)}")
        check_finite(angles, "angles")
        if is_concrete(angles) and angles.shape[-1] > 1 and angles.abs().max() > 4 * math.pi:
            steps = angles.detach().diff().abs()
            golden = math.pi * (math.sqrt(5) - 1) / 2  # a golden-angle scan passes many turns
            if not any(((steps - g).abs() < 0.01).all() for g in (golden, 2 * (math.pi - golden))):
                warnings.warn(
                    f"angles reach {float(angles.detach().abs().max()):.4g}, but "
                    f"{type(self).__name__} takes radians; if these are degrees, pass "
                    "torch.deg2rad(angles)",
                    stacklevel=3,
                )
        check_count(detectors, "detectors")
        self.traits = self.traits if center is None else self.traits.stating("center")
        center = detectors // 2 if center is None else center
        number = center.detach() if isinstance(center, Tensor) else center
        single = isinstance(center, numbers.Real) or (
            isinstance(center, Tensor) and center.numel() == 1
        )
        if not single or not -1 < float(number) < detectors:
            raise ValueError(f"center must lie on the detector, 0 to {detectors - 1}, got {center}")
        register(self, "angles", angles)
        if isinstance(center, Tensor) and center.requires_grad:
            register(self, "center", center)
        else:
            self.center = float(number)
        self.detectors, self.batch_shape = int(detectors), tuple(angles.shape[:-1])
        self.measurement_shape = (angles.shape[-1], *rows, self.detectors)

    @property
    def _beams(self) -> Beams:
        raise NotImplementedError

    def _map(self, x: Tensor, adjoint: bool) -> Tensor:
        beams, views = self._beams, self.angles.shape[-1]

        def traced() -> Any:
            check_finite(self.angles, "angles")  # they may have been overwritten
            center = self.center if isinstance(self.center, float) else self.center.reshape(())
            return trace(beams, self.angles.to(real_dtype(x)).reshape(-1, views), center)

        rays = self.cached("rays", x, traced)
        sides = [
            (self.shape, beams.shape),
            (self.measurement_shape or (), (views, beams.rows, beams.cells)),
        ]
        (given, stacked), (wanted, _) = sides[:: -1 if adjoint else 1]

        def real_map(x: Tensor) -> Tensor:
            lead, tables = x.shape[: -len(given)], list(rays)
            if self.batch_shape:
                lead = torch.broadcast_shapes(lead, self.batch_shape)
                tables = [
                    y.unflatten(0, self.batch_shape)
                    .expand(*lead, *y.shape[1:])
                    .flatten(0, len(lead) - 1)
                    for y in rays
                ]
            there, back = (
                lambda y, way=way: way(beams, y, *tables)
                for way in (project, back_project)[:: -1 if adjoint else 1]
            )
            stack = x.expand(*lead, *given).reshape(-1, *stacked)
            y = there(stack) if is_tracked(*rays) else apply_linear(there, back, stack)
            return y.reshape(*lead, *wanted)

        if x.is_complex() and self.batch_shape:  # its two parts must not pass for two scans
            return torch.complex(real_map(x.real), real_map(x.imag))
        return by_parts(real_map, x)

    def _forward(self, x: Tensor) -> Tensor:
        return self._map(x, adjoint=False)

    def _adjoint(self, f: Tensor) -> Tensor:
        return self._map(f, adjoint=True)

    def _ramp_filtered(self, f: Tensor, window: Window) -> Tensor:
        check_choice(window, "window", ("ramp", "hann"))
        cells = f.shape[-1]
        size = 2 * fast_length(cells)
        # The ramp is sampled in space, which gets the zero frequency right (Kak and Slaney).
        lag = torch.arange(size, dtype=real_dtype(f), device=f.device)
        lag = lag.minimum(size - lag)
        kernel = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp_min(1)) ** 2)
        response = torch.fft.fft(kernel).real
        if window == "hann":
            response = response * (lag * (math.pi / size)).cos().square()

        def filtered(y: Tensor) -> Tensor:
            return torch.fft.irfft(torch.fft.rfft(y, size) * response[: size // 2 + 1])[..., :cells]

        return by_parts(filtered, f) if f.numel() else f

    def _arcs(self, like: Tensor, turn: float = math.pi) -> Tensor:
        """Half the gaps to each view's neighbours; a missing wedge counts as the next widest."""
        angles, order = (self.angles.detach().to(real_dtype(like)) % turn).sort()
        gaps = angles.diff(append=angles[..., :1] + turn)
        if gaps.shape[-1] > 2:
            gaps = gaps.minimum(gaps.topk(2).values[..., 1:].clamp_min(1e-6))
        return torch.empty_like(gaps).scatter(-1, order, (gaps + gaps.roll(1, -1)) / 2)

    def _per_view(self, x: Tensor) -> Tensor:
        """(..., views), shaped to broadcast against the measurements."""
        return x.reshape(*x.shape, *[1] * (len(self.shape) - 1))

    def data_step(self, f: Tensor) -> DataStep | None:
        return None

    def alternatives(self, f: Tensor) -> Iterator[Alternative]:
        """Another centre, or another arc, if the views' centres of mass suggest it."""
        if self.batch_shape or not isinstance(self.center, float):
            return
        angles, mass = self.angles.detach(), f.reshape(len(f), -1, self.detectors).sum(1)
        if len(angles) < _FEWEST_VIEWS or not (mass.sum(1) > 0).all():
            return

        def moved(angles: Tensor, center: float) -> Operator:
            other = copy.deepcopy(self, {id(self.angles): angles})
            other.center = center
            return other

        center, wobble = centre_from_mass(mass, angles)
        if abs(shift := center - self.center) > 0.5:
            slip = f"the centre lies {shift:+.1f} cells away (center=, --center)"
            yield Alternative("center", slip, moved(angles, center))
        arcs = (180, 360) if float(angles.max() - angles.min()) > 1.5 * math.pi else (360, 180)
        center, other = centre_from_mass(mass, angles := angles * (arcs[0] / arcs[1]))
        if other.norm() < wobble.norm():
            slip = f"the views cover {arcs[0]}°, not {arcs[1]}° (--arc {arcs[0]})"
            keeps = "center" in self.traits.stated or abs(center - self.center) <= 0.5
            yield Alternative("arc", slip, moved(angles, self.center if keeps else center))

    def spare_readouts(self, like: Tensor) -> Tensor | None:
        """Every sixth direction. Opposite and very near views would give each other away."""
        if self.angles.shape[-1] < 2 * _SPARE_EVERY:
            return None
        sector = min(_SECTOR / max(self.shape[-2:]), math.pi / (2 * _SPARE_EVERY))
        sectors, order = (self.angles.detach() % math.pi / sector).round().sort()
        direction = (sectors.diff(prepend=sectors[..., :1]) > 0).cumsum(-1)
        spare = direction % _SPARE_EVERY == _SPARE_EVERY // 2
        return self._per_view(torch.empty_like(spare).scatter(-1, order, spare))

    def preconditioner(self, like: Tensor) -> Preconditioner:
        return self.cached("preconditioner", like, lambda: self._view_filter(like))

    def _view_filter(self, like: Tensor) -> Preconditioner:
        """At frequency ω, 1/(Δθ|ω| · width) views see the same thing."""
        omega = torch.fft.fftfreq(self.detectors, dtype=real_dtype(like), device=like.device)
        views, width = self.angles.shape[-1], math.hypot(*self.shape[-2:]) / self._beams.pitch
        arc = self._per_view(self._arcs(like).mean(-1, keepdim=True))
        overlap = (arc * width * omega.abs()).reciprocal().clamp(1, views)
        return Preconditioner(width * overlap * omega.sinc(), "fourier", 1)


def centre_from_mass(sinogram: Tensor, angles: Tensor) -> tuple[float, Tensor]:
    """The c that brings c + a cos θ + b sin θ nearest the views' centres of mass; and the rest."""
    mass, angles = sinogram.cpu().double(), angles.cpu().double()
    cells = torch.arange(mass.shape[1], dtype=mass.dtype, device=mass.device)
    waves = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
    centres = mass @ cells / mass.sum(1)
    fitted = torch.linalg.lstsq(waves, centres[:, None]).solution[:, 0]
    return float(fitted[0]), centres - waves @ fitted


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

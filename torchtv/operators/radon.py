"""Parallel-beam tomography."""

import math
import numbers
import warnings
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchtv._checks import check_choice, check_count, check_finite
from torchtv._fft import fast_length
from torchtv._linear import apply_linear
from torchtv._tensors import as_float, is_concrete, real_dtype, register
from torchtv.kernels.projection import Beams, back_project, project
from torchtv.operators.base import DataStep, Operator
from torchtv.operators.preconditioner import Preconditioner
from torchtv.operators.rows import by_parts

_SPARE_EVERY = 6  # few enough that the other views ask for nearly the same μ
#: Over the image's side: a turn of four pixels at the rim. It did best of 0, 4, 8 and 12 on scans
#: of finer images.
_SECTOR = 8.0


class Radon(Operator):
    """Line integrals along parallel beams: `(..., H, W)` to `(..., angles, detectors)`.

    The orientation, centre and units are those of scikit-image's `radon`, transposed: pixel
    (i, j) falls on the detector at (j − W//2) cos θ − (i − H//2) sin θ + center, and cells are
    one pixel wide. The adjoint is exact.

    Args:
        shape: `(H, W)`.
        angles: in radians.
        detectors: the number of cells; by default enough for the diagonal, as with `circle=False`.
        center: the cell on which the axis of rotation falls; by default `detectors // 2`.

    >>> A = operators.Radon((32, 32), torch.arange(20) * torch.pi / 20)
    >>> A(torchtv.phantom(32)).shape
    torch.Size([20, 46])
    """

    angles: Tensor
    detectors: int
    center: float

    def __init__(
        self,
        shape: tuple[int, ...],
        angles: Any,
        detectors: int | None = None,
        center: float | None = None,
    ) -> None:
        super().__init__(shape, None)
        if len(self.shape) != 2 or min(self.shape) < 2:
            raise ValueError(
                f"shape must be (H, W), at least 2 x 2, for Radon, got {self.shape}; "
                "give slices as a leading dimension, or use Frames"
            )
        angles = as_float(angles, "angles")
        if angles.ndim != 1 or len(angles) == 0 or angles.is_complex():
            raise ValueError(f"angles must be a list of radians, got shape {tuple(angles.shape)}")
        check_finite(angles, "angles")
        if is_concrete(angles) and len(angles) > 1 and angles.abs().max() > 4 * math.pi:
            steps = angles.detach().diff().abs()
            golden = math.pi * (math.sqrt(5) - 1) / 2  # a golden-angle scan passes many turns
            if not any(((steps - g).abs() < 0.01).all() for g in (golden, 2 * (math.pi - golden))):
                warnings.warn(
                    f"angles reach {float(angles.detach().abs().max()):.4g}, but Radon takes "
                    "radians; if these are degrees, pass torch.deg2rad(angles)",
                    stacklevel=2,
                )
        detectors = math.ceil(math.sqrt(2) * max(self.shape)) if detectors is None else detectors
        check_count(detectors, "detectors")
        center = detectors // 2 if center is None else center
        if not isinstance(center, numbers.Real | Tensor) or not -1 < float(center) < detectors:
            raise ValueError(f"center must lie on the detector, 0 to {detectors - 1}, got {center}")
        register(self, "angles", angles)
        self.detectors, self.center = int(detectors), float(center)
        self.measurement_shape = (len(angles), self.detectors)

    def _map(self, x: Tensor, adjoint: bool) -> Tensor:
        beams = Beams(self.angles, self.shape, self.detectors, self.center)
        if x.is_cpu:  # the kernels index with them, and they may have been overwritten
            check_finite(self.angles, "angles")
        maps = [partial(project, beams), partial(back_project, beams)][:: -1 if adjoint else 1]

        def real_map(x: Tensor) -> Tensor:
            stack = x.reshape(-1, *x.shape[-2:])
            y = (
                maps[0](stack)
                if self.angles.requires_grad
                else apply_linear(maps[0], maps[1], stack)
            )
            return y.reshape(*x.shape[:-2], *y.shape[1:])

        return by_parts(real_map, x)

    def _forward(self, x: Tensor) -> Tensor:
        return self._map(x, adjoint=False)

    def _adjoint(self, f: Tensor) -> Tensor:
        return self._map(f, adjoint=True)

    def fbp(self, f: Any, *, window: Literal["ramp", "hann"] = "ramp") -> Tensor:
        """Filtered back-projection, with each view weighted by the arc that it stands for."""
        check_choice(window, "window", ("ramp", "hann"))
        f = self.check_measurements(f)
        size = 2 * fast_length(self.detectors)
        # The ramp is sampled in space, which gets the zero frequency right (Kak and Slaney).
        lag = torch.arange(size, dtype=real_dtype(f), device=f.device)
        lag = lag.minimum(size - lag)
        kernel = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp_min(1)) ** 2)
        response = torch.fft.fft(kernel).real
        if window == "hann":
            response = response * (lag * (math.pi / size)).cos().square()
        arcs = self._arcs(f)
        response = response[: size // 2 + 1] * (math.pi * arcs / arcs.sum())[:, None]

        def filtered(y: Tensor) -> Tensor:
            return torch.fft.irfft(torch.fft.rfft(y, size) * response)[..., : self.detectors]

        return self.adjoint(by_parts(filtered, f) if f.numel() else f)

    def _arcs(self, like: Tensor) -> Tensor:
        """Half the gaps to each view's neighbours; a missing wedge counts as the next widest."""
        angles, order = (self.angles.detach().to(real_dtype(like)) % math.pi).sort()
        gaps = angles.diff(append=angles[:1] + math.pi)
        if len(gaps) > 2:
            gaps = gaps.minimum(gaps.topk(2).values[1].clamp_min(1e-6))
        return torch.empty_like(gaps).scatter(0, order, (gaps + gaps.roll(1)) / 2)

    def data_step(self, f: Tensor) -> DataStep | None:
        return None

    def spare_readouts(self, like: Tensor) -> Tensor | None:
        """Every sixth direction. Opposite and very near views would give each other away."""
        if len(self.angles) < 2 * _SPARE_EVERY:
            return None
        sector = min(_SECTOR / max(self.shape), math.pi / (2 * _SPARE_EVERY))
        sectors, order = (self.angles.detach() % math.pi / sector).round().sort()
        direction = (sectors.diff(prepend=sectors[:1]) > 0).cumsum(0)
        spare = direction % _SPARE_EVERY == _SPARE_EVERY // 2
        return torch.empty_like(spare).scatter(0, order, spare)[:, None]

    def preconditioner(self, like: Tensor) -> Preconditioner:
        """A filter on each view. At frequency ω, 1/(Δθ|ω| · width) views see the same thing."""

        def build() -> Preconditioner:
            omega = torch.fft.fftfreq(self.detectors, dtype=real_dtype(like), device=like.device)
            views, width = len(self.angles), math.hypot(*self.shape)
            overlap = (self._arcs(like).mean() * width * omega.abs()).reciprocal().clamp(1, views)
            return Preconditioner(width * overlap * omega.sinc(), "fourier", 1)

        return self.cached("preconditioner", like, build)

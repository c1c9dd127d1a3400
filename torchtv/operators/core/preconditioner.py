"""A matrix B near AAᴴ that is cheap to invert, and how to find one by probing."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchtv.common.conjugate_gradients import System, conjugate_gradients
from torchtv.common.devices import is_plain
from torchtv.common.fft import cosine_transform, half_spectrum, inverse_cosine_transform
from torchtv.common.probing import top_eigenvalue
from torchtv.common.tensors import divide, inner, is_concrete, pad_dims, real_dtype, white_noise

#: Up to this side, a CPU multiplies by the DCT's matrix sooner than it reorders for the FFT, whose
#: length is moreover seldom a fast one.
_LARGEST_MATRIX = 768
Basis = Literal["entries", "fourier", "cosine"]
Map = Callable[[Tensor], Tensor]

_PROBES = 3
_NEIGHBOURS = 25  # entries that share an estimate; with the probes, that leaves 10% of noise
_LEAST_GAIN = 2.0  # over a multiple of I; noise in a fit alone can show nearly that much
#: The flat image's eigenvalue over the next one. Blur and CT stay below, and a basis serves them.
_DOMINANT = 4.0
_LANCZOS_STEPS = 8
_SCALED_STEPS = 4  # with 2, dead cells and weights that span 10⁴ took twice the iterations
_MARGIN = 1.1  # so few steps end a little short of the largest eigenvalue


class Preconditioner(NamedTuple):
    """B, by its eigenvalues in a basis of the last `ndim` axes of the measurements.

    With `ndim=0` it is a multiple of I, and `values` holds one number per sample.
    """

    values: Tensor
    basis: Basis = "entries"
    ndim: int = 0
    #: A vector a over those axes, for which B holds aaᵀ as well.
    spike: Tensor | None = None
    #: A factor k per measurement, for which B stands between diag(k) and diag(k).
    scale: Tensor | None = None
    #: With a `scale`, the number of dimensions of a sample's measurements.
    rank: int = 0

    def inverse_response(self, shift: Tensor) -> Any:
        """What `apply` needs for (B + shift · I)⁻¹."""
        if self.scale is not None:
            return self._scaled_system(self.scale, shift)
        return torch.threshold(self.values + shift, 0.0, math.inf).reciprocal()

    def solve(self, residual: Tensor, shift: Tensor) -> Tensor:
        """(B + shift · I)⁻¹ residual."""
        return self.apply(residual, self.inverse_response(shift))

    def apply(self, residual: Tensor, response: Any) -> Tensor:
        if self.scale is not None:
            return conjugate_gradients(self.rank, response, residual, _SCALED_STEPS).x
        solved = self._filter(residual, response)
        if self.spike is None:
            return solved
        along = self._filter(self.spike, response)  # Sherman and Morrison's formula
        seen, size = (inner(self.spike, y, self.ndim) for y in (solved, along))
        return solved.addcmul(along, seen / (1 + size), value=-1)

    def times(self, factor: Tensor) -> "Preconditioner":
        """The B of factor · A, for a positive factor."""
        spike = None if self.spike is None else self.spike * factor
        return self._replace(values=self.values * factor**2, spike=spike)

    def weighted(self, scale: Tensor, rank: int) -> "Preconditioner":
        """The B of diag(scale) · A, whose samples have measurements of `rank` dimensions."""
        if self.basis != "entries":
            scale = scale if self.scale is None else scale * self.scale
            return self._replace(scale=scale, rank=rank)
        B = self if self.ndim else self._replace(values=pad_dims(self.values, rank), ndim=rank)
        return B.times(scale)

    def _scaled_system(self, scale: Tensor, shift: Tensor) -> System:
        """No basis diagonalises it, but a few steps cost less than A does.

        They are preconditioned by the unscaled inverse, between factors that match the diagonals.
        """
        plain, dims = self._replace(scale=None), tuple(range(-self.rank, 0))
        values = self.values.nan_to_num(posinf=0)  # an infinite one marks what is left out
        least = self.values.amin(tuple(range(-min(self.rank, self.values.ndim), 0)), True)
        weight = scale.square()
        typical = divide(weight.sum(dims, True), (weight > 0).sum(dims, True))
        own_shift = divide(shift, typical)
        factor = divide(least + own_shift, weight * least + shift).sqrt() * (weight > 0)
        response = plain.inverse_response(own_shift)

        def product(y: Tensor) -> Tensor:
            mapped = self._filter(y := scale * y, values)
            if self.spike is not None:
                mapped = mapped.addcmul(self.spike, inner(self.spike, y, self.ndim))
            return scale * mapped

        return System(product, None, shift, lambda r: factor * plain.apply(factor * r, response))

    def _filter(self, y: Tensor, response: Tensor) -> Tensor:
        dims = tuple(range(-self.ndim, 0))
        if self.basis == "entries":
            return y * response
        if self.basis == "cosine":
            return cosine_filter(y, response, self.ndim)
        if y.is_complex():
            return torch.fft.ifftn(torch.fft.fftn(y, dim=dims) * response, dim=dims)
        spectrum = torch.fft.rfftn(y, dim=dims) * half_spectrum(response)
        return torch.fft.irfftn(spectrum, y.shape[-self.ndim :], dims)

    def scaled_above(self, row_gram: Map, noise: Tensor, rank: int) -> "Preconditioner":
        """The least multiple that is ⪰ AAᴴ, for samples of `rank` dimensions like `noise`."""
        root = divide(torch.ones_like(self.values), self.values).sqrt()

        def whitened(y: Tensor) -> Tensor:
            return self._filter(row_gram(self._filter(y, root)), root)

        scale = _MARGIN * top_eigenvalue(whitened, noise, rank, _LANCZOS_STEPS)
        values = scale * self.values
        return self._replace(
            values=values if self.ndim else values.reshape(noise.shape[: noise.ndim - rank])
        )


def probe(
    forward: Map, adjoint: Map, image: Tensor, f: Tensor, ranks: tuple[int, int]
) -> Preconditioner:
    """Fit B in the basis that suits A best. A sample has `ranks` dimensions in `image` and `f`."""

    def row_gram(y: Tensor) -> Tensor:
        return forward(adjoint(y.contiguous()))

    rank, ndim = ranks[1], min(*ranks, 3)
    white = torch.stack([_noise(f, rank, salt) for salt in (1, 2)])
    mapped = torch.stack([row_gram(y) for y in white])
    level = mapped.detach().abs().amax((0, *range(-rank, 0)), keepdim=True)[0]
    if not is_concrete(f) or not rank:
        return Preconditioner(torch.ones_like(level)).scaled_above(row_gram, white[0], rank)
    mapped = divide(mapped, level)
    if (exact := _diagonal_form(white, mapped, rank, ndim)) is not None:
        return exact._replace(values=level * exact.values)

    def varying(x: Tensor) -> Tensor:
        return forward(x - x.mean(tuple(range(-ranks[0], 0)), keepdim=True))

    def varying_gram(y: Tensor) -> Tensor:
        return varying(adjoint(y.contiguous()))

    # Patterns of zeros and ones see the mean far more strongly than all else. With a the response
    # to the flat image, AAᵀ = aaᵀ + A₀A₀ᵀ, where A₀ first subtracts the mean.
    if rank == ndim and not (f.is_complex() or image.is_complex()):
        spike = forward(torch.full_like(image, image.shape[-ranks[0] :].numel() ** -0.5))
        if _dominates(spike, varying_gram, white, level * mapped, rank):
            B = _fit(varying, varying_gram, image, white[0], level, ranks)
            values = B.values if B.ndim else pad_dims(B.values, ndim)
            return Preconditioner(values, B.basis, ndim, spike)
    return _fit(forward, row_gram, image, white[0], level, ranks)


def _diagonal_form(white: Tensor, mapped: Tensor, rank: int, ndim: int) -> Preconditioner | None:
    """Where one response explains both probes, the basis diagonalises AAᴴ, and B is exact."""
    resolution = _resolution(white)
    for basis in _bases(white):
        before, after = (_coefficients(y, basis, ndim) for y in (white, mapped))
        values = divide((before.conj() * after).real.sum(0), before.abs().square().sum(0))
        misfit = after - values * before
        if (inner(misfit, misfit, rank) <= resolution**2 * inner(after, after, rank)).all():
            top = values.amax(tuple(range(-rank, 0)), keepdim=True)
            return Preconditioner(values.relu() + resolution * top, basis, ndim)
    return None


def _dominates(spike: Tensor, others: Map, white: Tensor, mapped: Tensor, rank: int) -> bool:
    """Whether aaᵀ outweighs the `others`; the sum of both took `white` to `mapped`."""
    limit = inner(spike, spike, rank) / _DOMINANT
    rest = divide(mapped - spike * inner(spike, white, rank), limit)
    if (inner(rest, rest, rank) >= inner(white, rest, rank)).any():  # Σλ²/Σλ is a free lower bound
        return False
    return bool((top_eigenvalue(others, rest[0], rank, _LANCZOS_STEPS // 2) < limit).all())


def _fit(
    forward: Map, row_gram: Map, image: Tensor, white: Tensor, level: Tensor, ranks: tuple[int, int]
) -> Preconditioner:
    """An entry gets the typical eigenvalue that it takes part in, seen from A's range."""
    rank, ndim, resolution = ranks[1], min(*ranks, 3), _resolution(white)
    dims = tuple(range(-rank, 0))
    seen = torch.stack(
        [forward(_noise(image, ranks[0], 3 + k).contiguous()) for k in range(_PROBES)]
    )
    seen = divide(seen, level.sqrt())
    mapped = divide(torch.stack([row_gram(y) for y in seen]), level)
    fits, costs = [], []
    for basis in _bases(white):
        before, after = (_local_power(_coefficients(y, basis, ndim), ndim) for y in (seen, mapped))
        values, used = divide(after, before).clamp_min(resolution**2).sqrt(), before > 0
        fits.append(Preconditioner(values, basis, ndim))
        # By Hadamard's inequality, the better basis has the smaller determinant.
        costs.append(divide((values.log() * used).sum(dims), used.sum(dims)).mean())
    top = torch.stack([fit.values.amax(dims) for fit in fits]).amax(0)
    fits.append(Preconditioner(torch.ones_like(level)))
    costs.append((top / _LEAST_GAIN).log().mean())
    best = fits[int(torch.stack(costs).argmin())]
    return best._replace(values=level * best.values).scaled_above(row_gram, white, rank)


def _noise(like: Tensor, rank: int, salt: int) -> Tensor:
    return white_noise(like.shape[like.ndim - rank :], like, salt).expand(like.shape)


def _bases(f: Tensor) -> tuple[Basis, ...]:
    return ("entries", "fourier") if f.is_complex() else ("entries", "fourier", "cosine")


def _resolution(like: Tensor) -> float:
    return 100 * torch.finfo(real_dtype(like)).eps


def _coefficients(y: Tensor, basis: Basis, ndim: int) -> Tensor:
    if basis == "fourier":
        return torch.fft.fftn(y, dim=tuple(range(-ndim, 0)))
    return cosine_transform(y, ndim) if basis == "cosine" else y


def _local_power(probes: Tensor, ndim: int) -> Tensor:
    """|entries|², summed over the probes and over neighbours."""
    power = probes.abs().square().sum(0)
    reach = round(_NEIGHBOURS ** (1 / ndim) / 2)
    for axis in range(-ndim, 0):
        power = sum((power.roll(shift, axis) for shift in range(-reach, reach + 1) if shift), power)
    return power


def cosine_filter(y: Tensor, response: Tensor, ndim: int) -> Tensor:
    if ndim != 2 or not is_plain(y) or max(y.shape[-2:]) > _LARGEST_MATRIX:
        return inverse_cosine_transform(cosine_transform(y, ndim) * response, ndim)
    down, across = (_matrix(size, y.dtype) for size in y.shape[-2:])
    return down.mT @ ((down @ y @ across.mT) * response) @ across


@functools.lru_cache(4)
def _matrix(size: int, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        k = torch.arange(size, dtype=torch.float64, device="cpu")
        matrix = (k[:, None] * (k + 0.5) * (math.pi / size)).cos() * math.sqrt(2 / size)
        matrix[0] /= math.sqrt(2)
        return matrix.to(dtype)

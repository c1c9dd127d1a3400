"""A regulariser on the images of one problem, as a solver's step uses it."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchtv.common.checks import report_if
from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.common.shortcuts import lazy, shortcut
from torchtv.common.tensors import or_one, pad_dims, white_noise
from torchtv.kernels import norms, prox, splitting
from torchtv.kernels.grid import Grid

#: The threshold, in contrasts, at which `averages` looks for a subgradient near λ. It must be far
#: above Lu to leave λ alone, and low enough that Lu survives its rounding in float32.
_FAR = 8.0
#: Of L's response to noise. TF32 leaves 1e-3; a border that does not wrap leaves far more.
_CONVOLUTION_MISMATCH = 0.02


def prior_of(regularizer: Any, like: Tensor, weight: Tensor | None, complex: bool) -> "Prior":
    """For images like `like`, (N, planes, *shape), whose planes are in pairs if `complex`."""
    fused = shortcut(regularizer, "fused")
    arguments = like, weight, complex
    return (fused(*arguments) if fused else None) or Prior(regularizer, *arguments)


class Prior:
    """`problem.prior`: the regulariser Σᵢ weightᵢ φ((Lu)ᵢ), on a step's images and fields.

    Images are real, `(N, planes, *shape)`, and fields are `(K, N, planes, *shape)`. Numbers such as
    thresholds are one per sample, `(N, 1, 1, ...)`.
    """

    #: Whether a step of `denoise` costs far less than a use of most operators.
    denoises_cheaply = False
    #: Whether L acts on further unknowns, which are stacked after the image.
    has_unknowns = False
    #: Accelerated steps of plain denoising, and the derivative of its result, if it has them.
    denoising_steps: Any = None
    denoising_gradients: Any = None

    def __init__(
        self,
        regularizer: Any,
        like: Tensor,
        weight: Tensor | None,
        complex: bool,
        grid: Grid | None = None,
    ) -> None:
        self._given, self.like, self.weight, self.complex = regularizer, like, weight, complex
        self.shape, self.channels = tuple(like.shape[2:]), like.shape[1] // (1 + complex)
        self._name = type(regularizer).__name__
        #: The differences by which an image's slopes are measured.
        self.grid = grid or Grid((1.0,) * len(self.shape), True, neumann=True, coupled=True)

    @lazy
    def regularizer(self) -> Any:
        """With `channels=None` settled: it couples those that the operator joins."""
        if self._given.channels is not None or self.channels == 1:
            return self._given
        coupled = copy.copy(self._given)
        vars(coupled)["channels"] = "coupled"
        return coupled

    def L(self, u: Tensor) -> Tensor:
        """From images to a field."""
        v, shape = self.regularizer.analyze(rows := self.rows(u)), self.shape
        if v.ndim != rows.ndim + 1 or v.shape[2:] != rows.shape[1:] or v.is_complex():
            raise ValueError(
                f"{self._name}.analyze must map real images (N, *{shape}) to real (N, K, "
                f"*{shape}), got {v.dtype} of shape {tuple(v.shape)}"
            )
        return self.field_of(v)

    def Lt(self, field: Tensor) -> Tensor:
        """The adjoint of `L`."""
        synthesize = shortcut(self.regularizer, "synthesize")
        if synthesize and (u := synthesize(self.responses(field))) is not NotImplemented:
            return self.planes(u)
        response = self.response.sum(2, keepdim=True).conj()
        return inverse_fft((forward_fft(field, self.shape) * response).sum(0), self.shape, True)

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        """The prox of threshold · weight · φ."""
        v = self.joined(self.responses(field))
        counted = self.regularizer.counted(v)
        w = self.regularizer.prox(counted, self._thresholds(threshold, field, v.ndim))
        if w.shape != v.shape:
            raise ValueError(
                f"{self._name}.prox must return the shape of v, {tuple(v.shape)}, "
                f"got {tuple(w.shape)}"
            )
        w = w if counted is v else w + (v - counted)
        return self.field_of(w)

    def project(self, field: Tensor, sigma: Any) -> Tensor:
        """The prox of σφ*, by Moreau's identity. For a norm, it projects onto the dual ball."""
        return field - sigma * self.shrink(field / sigma, 1 / sigma)

    def solve(self, right: Tensor, shift: Any) -> Tensor:
        """(LᵀL + shift · I)⁻¹ right."""
        return splitting.solve_diagonal(self.eigenvalues, right, shift)

    def value(self, u: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """The regulariser's value for each sample."""
        return per_sample_sum(self.penalties(self.L(u)))

    def zero_field(self, u: Tensor) -> Tensor:
        """Zeros in the shape of Lu."""
        return u.new_zeros(*u.shape[:2], len(self.response), *self.shape).movedim(2, 0)

    @lazy
    def squared_norm(self) -> Tensor | float:
        """A bound on ‖L‖²."""
        return self.eigenvalues.amax().clamp_min(torch.finfo(self.like.dtype).tiny ** 0.5)

    # Parts of steps, which a fused prior gives to its kernels

    def w_step(
        self,
        u: Tensor,
        target: Tensor | None,
        old_beta: Tensor | None,
        beta: Tensor,
        relaxation: float = 1.0,
    ) -> Tensor:
        """The next w − λ/β, for λ = old_beta · (Lu − target) and w = shrink(Lu + λ/β, 1/β)."""
        return splitting.next_target(self.shrink, self.L(u), target, old_beta, beta, relaxation)

    def u_step(self, target: Tensor, v: Tensor, shift: Tensor) -> Tensor:
        """argmin ‖Lu − target‖² + shift · ‖u − v‖²."""
        return self.solve(self.Lt(target).addcmul(shift, v), shift)

    def denoise(
        self, v: Tensor, lam: Tensor, tau: Tensor, steps: int, bounds: prox.Bounds
    ) -> tuple[Tensor, Tensor]:
        """Approach argmin τR(u) + ½‖u − v‖² within bounds; return u and its multiplier λ."""
        sigma = prox.STEP / (self.squared_norm * tau)
        return prox.dual_steps(
            self.L, self.Lt, lambda y: self.project(y, sigma), v, lam, tau, sigma, steps, bounds
        )

    def averages(
        self, x: Tensor, lam: Tensor, step: Tensor, unit: Tensor, coverage: Tensor | None
    ) -> norms.Averages:
        """The gap is Bregman's, φ(Lx) − φ(w) − ⟨λ, Lx − w⟩, for a w with λ ∈ ∂φ(w)."""
        field, threshold = self.L(x), _FAR * unit * self.gain**2 / self.strength(unit)
        shifted = field.addcmul(threshold, lam)
        w = self.shrink(shifted, threshold)
        parts = self.penalties(field) - self.penalties(w), (shifted - w) * (field - w) / threshold
        rise, slope = (per_sample_sum(y if coverage is None else y * coverage) for y in parts)
        means = norms.averages(self.grid, self.image(x), None, step, unit, None, coverage)
        return means._replace(gaps=(rise - slope) / (unit * step.shape[1:].numel()))

    def with_shrinkage(self, shrink: Callable[[Tensor, Tensor], Tensor]) -> Self:
        """A copy in which all that shrinks does so by this function."""
        other = copy.copy(self)
        other.shrink = shrink  # type: ignore[method-assign, assignment]
        for name in ("project", "w_step", "denoise"):
            setattr(other, name, partial(getattr(Prior, name), other))
        return other

    def counted(self, field: Tensor) -> Tensor:
        counted = self.regularizer.counted(v := self.responses(field))
        return field if counted is v else self.field_of(counted)

    def penalties(self, field: Tensor) -> Tensor:
        """weight · φ, with the rank of a field."""
        v = self.joined(self.responses(field))
        values = self.regularizer.penalty(self.regularizer.counted(v))
        if values.shape[-len(self.shape) :] != self.shape or values.ndim <= len(self.shape):
            raise ValueError(
                f"{self._name}.penalty must give φ of each entry or pixel, without summing over "
                f"the image; got shape {tuple(values.shape)}"
            )
        values = values.reshape(1, field.shape[1], -1, *self.shape)
        return values if self.weight is None else values * self.weight

    def unknowns(self, u: Tensor) -> Tensor:
        """What L acts on: the image, with zeros for any further unknowns."""
        return u

    def image(self, unknowns: Tensor) -> Tensor:
        return unknowns

    # Its sizes

    @lazy
    def response(self) -> Tensor:
        """The half spectrum of L's response to an impulse."""
        response = forward_fft(self.L(self._impulse()), self.shape)
        if not shortcut(self.regularizer, "synthesize") or not self.regularizer.self_contained:
            self._check_convolution(response.sum(2, keepdim=True))
        return response

    @lazy
    def eigenvalues(self) -> Tensor:
        """Those of LᵀL, on the grid of `rfftn`."""
        return torch.view_as_real(self.response).square().sum((0, 1, 2, -1))

    @lazy
    def gain(self) -> Tensor | float:
        """The size of L's response to white noise, over that of plain differences."""
        return or_one(self.L(self._impulse()).square().sum() / (2 * len(self.shape))).sqrt()

    def strength(self, contrast: Tensor) -> Tensor | float:
        """The typical size of Lᵀλ, where TV's is 1: the ratio of the two on white noise."""
        noise = contrast * white_noise(self.like.shape[1:], self.like)
        return or_one(self.value(noise) / per_sample_sum(self.grid.lengths(self.grid.D(noise))))

    def weakest_strength(self, contrast: Tensor) -> Tensor | float:
        """The same along the axis that counts least."""
        return self.strength(contrast)

    @lazy
    def mean_weight(self) -> Tensor | float:
        if self.weight is None:
            return 1.0
        return or_one(pad_dims(self.weight.flatten(1).mean(1), self.like.ndim - 1))

    def _impulse(self) -> Tensor:
        first = torch.arange(math.prod(self.like.shape[1:]), device=self.like.device) == 0
        return first.to(self.like.dtype).view(1, *self.like.shape[1:])

    def _check_convolution(self, response: Tensor) -> None:
        def refuse() -> None:
            raise ValueError(
                f"{self._name}.analyze must be linear and periodic, a convolution that wraps "
                "around the edges; to ignore the wrapped entries, define counted(v)"
            )

        with torch.no_grad():
            noise = white_noise((1, *self.like.shape[1:]), self.like)
            expected = inverse_fft(response * forward_fft(noise, self.shape), self.shape, True)
            error = (self.L(noise) - expected).abs().amax()
            report_if(~(error <= _CONVOLUTION_MISMATCH * expected.abs().amax()), refuse)

    # A regulariser takes a row for each image, or for each set of coupled channels.

    @property
    def _coupled(self) -> bool:
        return self.regularizer.channels == "coupled"

    def rows(self, u: Tensor) -> Tensor:
        axis = -len(self.shape) - 1
        if not self._coupled:
            return u.flatten(axis - 1, axis)
        parts = u.unflatten(axis, (self.channels, -1)).transpose(axis - 1, axis)
        return parts.flatten(axis - 2, axis - 1)

    def planes(self, rows: Tensor) -> Tensor:
        axis = -len(self.shape) - 1
        if not self._coupled:
            return rows.unflatten(axis, (-1, self.like.shape[1]))
        parts = rows.unflatten(axis - 1, (-1, 1 + self.complex))
        return parts.transpose(axis - 1, axis).flatten(axis - 1, axis)

    def responses(self, field: Tensor) -> Tensor:
        return self.rows(field).movedim(0, 1)

    def field_of(self, v: Tensor) -> Tensor:
        v = torch.stack([v.real, v.imag], 1).flatten(0, 1) if v.is_complex() else v
        return self.planes(v.movedim(1, 0))

    def joined(self, v: Tensor) -> Tensor:
        return torch.complex(v[0::2], v[1::2]) if self.complex else v

    def _thresholds(self, threshold: Any, field: Tensor, rank: int) -> Tensor:
        threshold = threshold if self.weight is None else threshold * self.weight
        if not isinstance(threshold, Tensor) or threshold.ndim < self.like.ndim:
            threshold = threshold * field.new_ones([1] * self.like.ndim)
        sizes = threshold.shape[2:]
        rows = threshold.expand(field.shape[1], 1 if self._coupled else self.channels, *sizes)
        return rows.reshape(-1, *[1] * (rank - 1 - len(sizes)), *sizes)


def per_sample_sum(field: Tensor) -> Tensor:
    return field.sum(tuple(range(2, field.ndim)), keepdim=True).sum(0)

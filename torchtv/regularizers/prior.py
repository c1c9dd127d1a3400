"""A regulariser on the images of one problem, as a solver's step uses it."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchtv.common.autograd import pull_back
from torchtv.common.conjugate_gradients import System, solved, usual_tol
from torchtv.common.devices import may_wait
from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.common.shortcuts import lazy, shortcut
from torchtv.common.tensors import divide, or_one, pad_dims, white_noise
from torchtv.kernels import diagonal, norms, prox, splitting
from torchtv.kernels.grid import Grid
from torchtv.regularizers.bound import convolution_above
from torchtv.regularizers.rows import Rows
from torchtv.regularizers.smooth import smooth_prox

#: The threshold, in contrasts, at which `averages` looks for a subgradient near λ. It must be far
#: above Lu to leave λ alone, and low enough that Lu survives its rounding in float32.
_FAR = 8.0
#: Of `solve`'s conjugate gradients. A trace cannot stop early, and takes fewer.
_MOST_STEPS, _TRACED_STEPS = 1000, 30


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
    #: By how much ADMM's stopping rule, which was fitted on TV, overstates the way that remains
    #: in denoising, which is strongly convex.
    denoising_slack = 1.0
    #: Whether L acts on further unknowns, which are stacked after the image.
    has_unknowns = False
    #: Accelerated steps of plain denoising, and the derivative of its result, if it has them.
    denoising_steps: Any = None
    denoising_gradients: Any = None
    #: In `Unrolled`, the current layer, for a regulariser that has a `layer_count`.
    layer: int | None = None
    _strength: tuple[Tensor, Tensor] | None = None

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
        return self._given.with_options(channels="coupled")

    @lazy
    def rows(self) -> Rows:
        return Rows(self.shape, self.channels, self.regularizer.channels == "coupled", self.complex)

    def L(self, u: Tensor) -> Tensor:
        """From images to a field."""
        return self.rows.field(self.regularizer.analyze(self.rows.of(u)))

    def Lt(self, field: Tensor) -> Tensor:
        """The adjoint of `L`."""
        v, synthesize = self.responses(field), shortcut(self.regularizer, "synthesize")
        if not synthesize or (u := synthesize(v)) is NotImplemented:
            u = pull_back(self.regularizer.analyze, torch.zeros_like(self.rows.of(field[0])), v)
        return self.rows.planes(u)

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        """The prox of threshold · weight · φ."""
        R, v = self.regularizer, self.rows.joined(self.responses(field))
        threshold = threshold if self.weight is None else threshold * self.checked_weight
        if not isinstance(threshold, Tensor) or threshold.ndim < self.like.ndim:
            threshold = threshold * field.new_ones([1] * self.like.ndim)
        counted, prox = R.counted(v), shortcut(R, "prox") or partial(smooth_prox, R.penalty)
        layer = {} if self.layer is None else {"layer": self.layer}
        w = prox(counted, self.rows.beside(threshold, v), **layer)
        if w.shape != v.shape:
            raise ValueError(
                f"{self._name}.prox must return the shape of v, {tuple(v.shape)}, "
                f"got {tuple(w.shape)}"
            )
        return self.rows.field(w if counted is v else w + (v - counted))

    def project(self, field: Tensor, sigma: Any) -> Tensor:
        """The prox of σφ*, by Moreau's identity. For a norm, it projects onto the dual ball."""
        return field - sigma * self.shrink(field / sigma, 1 / sigma)

    def solve(self, right: Tensor, shift: Any) -> Tensor:
        """(LᵀL + shift · I)⁻¹ right: by the FFT for a convolution, or else iteratively."""
        if self.is_convolution:
            return self.precondition(right, shift)
        system = System(self.gram, None, shift, lambda r: self.precondition(r, shift))
        effort = (_MOST_STEPS, usual_tol(right)) if may_wait(right) else (_TRACED_STEPS, 0.0)

        def residual(u: Tensor) -> Tensor:
            return right - self.gram(u) - shift * u

        start = torch.zeros_like(right)
        return solved(right.ndim - 1, system, residual, start, *effort, "prior.solve")

    def value(self, u: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """The regulariser's value for each sample."""
        return self.total(self.L(u))

    def total(self, field: Tensor) -> Tensor:
        return per_sample_sum(self.penalties(field))

    def zero_field(self, u: Tensor) -> Tensor:
        """Zeros in the shape of Lu."""
        return u.new_zeros(*u.shape[:2], len(self.impulse_response), *self.shape).movedim(2, 0)

    @lazy
    def squared_norm(self) -> Tensor | float:
        """A bound on ‖L‖²."""
        values, per_sample = self.eigenvalues, self.eigenvalues.ndim > len(self.shape)
        top = values.amax(tuple(range(1, values.ndim)), True) if per_sample else values.amax()
        return top.clamp_min(torch.finfo(self.like.dtype).tiny ** 0.5)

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

    def residual(self, u: Tensor, target: Tensor) -> Tensor:
        """Lu − target, which the caller may overwrite. It is for reviews, and has no gradient."""
        return self.L(u) - target

    def u_step(self, target: Tensor, v: Tensor, shift: Tensor, near: Tensor) -> Tensor:
        """argmin ‖Lu − target‖² + shift · ‖u − v‖², with LᵀL bounded by C around `near`."""
        return self.precondition(self.right_side(target, near).addcmul(shift, v), shift)

    def right_side(self, target: Tensor, near: Tensor) -> Tensor:
        """Lᵀ target + (C − LᵀL) near."""
        if self.is_convolution:
            return self.Lt(target)
        return self.Lt(target - self.L(near)) + self.convolve(near)

    def convolve(self, u: Tensor) -> Tensor:
        """Cu."""
        return inverse_fft(forward_fft(u, self.shape) * self.eigenvalues, self.shape, True)

    def precondition(self, right: Tensor, shift: Any) -> Tensor:
        """(C + shift · I)⁻¹ right."""
        return diagonal.solve(right, self.eigenvalues, shift)

    def gram(self, u: Tensor) -> Tensor:
        return self.Lt(self.L(u))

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
        field, threshold = self.L(x), self.far_threshold(unit)
        shifted = field.addcmul(threshold, lam)
        w = self.shrink(shifted, threshold)
        parts = self.penalties(field) - self.penalties(w), (shifted - w) * (field - w) / threshold
        rise, slope = (per_sample_sum(y if coverage is None else y * coverage) for y in parts)
        means = norms.averages(self.grid, self.image(x), None, step, unit, None, coverage)
        return means._replace(gaps=(rise - slope) / (unit * step.shape[1:].numel()))

    def far_threshold(self, unit: Tensor) -> Tensor:
        return _FAR * unit * self.gain**2 / self.strength(unit)

    def for_layer(self, layer: int) -> Self:
        other = copy.copy(self)
        other.layer = layer
        return other

    def with_shrinkage(self, shrink: Callable[[Tensor, Tensor], Tensor]) -> Self:
        """A copy in which all that shrinks does so by this function."""
        other = copy.copy(self)
        other.shrink = shrink  # type: ignore[method-assign, assignment]
        for name in ("project", "w_step", "denoise"):
            setattr(other, name, partial(getattr(Prior, name), other))
        return other

    def responses(self, field: Tensor) -> Tensor:
        return self.rows.responses(field, self._example.shape[1:])

    def counted(self, field: Tensor) -> Tensor:
        counted = self.regularizer.counted(v := self.responses(field))
        return field if counted is v else self.rows.field(counted)

    def penalties(self, field: Tensor) -> Tensor:
        """weight · φ, with the rank of a field. What belongs to no pixel is spread over all."""
        v = self.regularizer.counted(self.rows.joined(self.responses(field)))
        values = self.regularizer.penalty(v)
        if values.shape[:1] != v.shape[:1]:
            raise ValueError(
                f"{self._name}.penalty must give φ of each entry, pixel or image, without summing "
                f"over the batch; got shape {tuple(values.shape)} for v of {tuple(v.shape)}"
            )
        if self._has_pixels(values):
            values = values.reshape(1, field.shape[1], -1, *self.shape)
        else:
            mean = values.reshape(field.shape[1], -1).sum(1) / math.prod(self.shape)
            values = pad_dims(mean, len(self.shape) + 1).expand(1, -1, 1, *self.shape)
        return values if self.weight is None else values * self.checked_weight

    @lazy
    def is_pointwise(self) -> bool:
        """Whether φ is a sum over the pixels, so that each may have a weight."""
        v = self.rows.joined(self._example.detach())
        try:
            return self._has_pixels(v) and self._has_pixels(self.regularizer.penalty(v))
        except NotImplementedError:  # it has a prox alone
            return True

    @lazy
    def checked_weight(self) -> Any:
        if self.weight is not None and self.weight[0].numel() > 1 and not self.is_pointwise:
            raise ValueError(
                f"{self._name} has no penalty for each pixel, so it takes no weight per pixel; "
                "scale it by one number, or put the weights in its analyze"
            )
        return self.weight

    def unknowns(self, u: Tensor) -> Tensor:
        """What L acts on: the image, with zeros for any further unknowns."""
        return u

    def image(self, unknowns: Tensor) -> Tensor:
        return unknowns

    # Its sizes

    @lazy
    def impulse_response(self) -> Tensor:
        return self.rows.field(self._example)

    @property
    def eigenvalues(self) -> Tensor:
        """Those of a convolution C ⪰ LᵀL, on the grid of `rfftn`."""
        return self._bound[0]

    @property
    def is_convolution(self) -> bool:
        """Whether C = LᵀL."""
        return self._bound[1]

    @lazy
    def gain(self) -> Tensor | float:
        """The size of L's response to white noise, over that of plain differences."""
        field = self.impulse_response
        if not self.is_convolution:  # then one pixel does not speak for all
            noise = self._probe(white_noise(self.like.shape[1:], self.like))
            field = self.L(noise) / math.sqrt(math.prod(self.like.shape[1:]))
        power = per_sample_sum(field.square()) / (2 * len(self.shape))
        return or_one(power if self.regularizer.batch_shape else power.sum()).sqrt()

    def strength(self, contrast: Tensor) -> Tensor | float:
        """The typical size of Lᵀλ, where TV's is 1: the ratio of the two on white noise."""
        if self._strength is None or self._strength[0] is not contrast:
            noise = contrast * white_noise(self.like.shape[1:], self.like)
            lengths = per_sample_sum(self.grid.lengths(self.grid.D(noise)))
            self._strength = contrast, or_one(divide(self.value(noise), lengths))
        return self._strength[1]

    def weakest_strength(self, contrast: Tensor) -> Tensor | float:
        """The same along the axis that counts least."""
        return self.strength(contrast)

    @lazy
    def mean_weight(self) -> Tensor | float:
        if self.weight is None:
            return 1.0
        return or_one(pad_dims(self.weight.flatten(1).mean(1), self.like.ndim - 1))

    @lazy
    def _example(self) -> Tensor:
        """The regulariser's response to an impulse."""
        first = torch.arange(math.prod(self.like.shape[1:]), device=self.like.device) == 0
        rows = self.rows.of(self._probe(first.to(self.like.dtype).view(self.like.shape[1:])))
        v = self.regularizer.analyze(rows)
        if not isinstance(v, Tensor) or v.ndim < 2 or v.shape[0] != rows.shape[0] or v.is_complex():
            raise ValueError(
                f"{self._name}.analyze must map real images (N, ...) to one real tensor (N, ...), "
                f"got {getattr(v, 'dtype', type(v))} of shape {tuple(getattr(v, 'shape', ()))} "
                f"for images of shape {tuple(rows.shape)}"
            )
        return v

    @lazy
    def _bound(self) -> tuple[Tensor, bool]:
        """An L that does not say that it is a convolution is tried on noise."""
        spectra = torch.view_as_real(forward_fft(self.impulse_response, self.shape))
        values, exact = spectra.square().sum((0, 2, -1))[:, None], True
        if not ((says := shortcut(self.regularizer, "is_convolution")) and says()):
            noise = self._probe(white_noise(self.like.shape[1:], self.like))
            values, exact = convolution_above(self.L, self.Lt, values, noise, self._name)
        return values if self.regularizer.batch_shape else values[0, 0], exact

    def _probe(self, image: Tensor) -> Tensor:
        """One sample, unless each has its own L."""
        count = self.like.shape[0] if self.regularizer.batch_shape else 1
        return image.expand(count, *image.shape).contiguous()

    def _has_pixels(self, x: Tensor) -> bool:
        return x.ndim > len(self.shape) and x.shape[-len(self.shape) :] == self.shape


def per_sample_sum(field: Tensor) -> Tensor:
    return field.sum(tuple(range(2, field.ndim)), keepdim=True).sum(0)

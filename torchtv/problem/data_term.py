"""The data term as a function of the image: a fidelity behind an operator."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.common.fft import forward_fft, full_spectrum, half_spectrum, inverse_fft
from torchtv.common.probing import row_size
from torchtv.common.shortcuts import lazy
from torchtv.common.tensors import divide, or_one
from torchtv.fidelities import Fidelity
from torchtv.operators.base import DataStep
from torchtv.problem.data_step import Fit, to_tolerance
from torchtv.problem.packed_operator import PackedOperator
from torchtv.regularizers.prior import Prior


class DataTerm:
    """`problem.data`: F(u) = Σ weight · ψ(Au − f), without its factor μ."""

    #: An image and its gradient, which the next step need not compute again.
    known: tuple[Tensor, Tensor] | None = None

    def __init__(self, A: PackedOperator, fidelity: Fidelity) -> None:
        self.A, self.fidelity, self.f = A, fidelity, fidelity.f
        #: Whether it is ½‖Au − f‖² or the constraint Au = f, for which operators have short cuts.
        self.is_plain = fidelity.has_data_step and fidelity.weight is None

    def value(self, u: Tensor) -> Tensor:
        """F for each sample."""
        fidelity = self.fidelity
        return fidelity.weighted(fidelity.penalties(self.A(u) - self.f)).sum(-1, keepdim=True)

    def gradient(self, u: Tensor) -> Tensor:
        """Aᵀ(weight · (Au − f)), for a quadratic fidelity."""
        if self.known is not None and self.known[0] is u:
            return self.known[1]
        if self.is_plain and self.A.has_fast_gram:
            return self.A.gram(u) - self.back_projection
        # Subtracting first keeps rounding out of A's null space, where it would pile up.
        return self.A.H(self.fidelity.weighted(self.A(u) - self.f))

    def descend(self, u: Tensor, tau: Tensor) -> Tensor:
        """u − τ · gradient."""
        if self.known is None and (step := self.gradient_step) is not None:
            return step(u, tau)
        return u.addcmul(tau, self.gradient(u), value=-1)

    def step(
        self, v: Tensor, damping: Any, *, tol: float | None = None, max_iter: int = 1000
    ) -> Tensor:
        """The data step: argmin F(z) + (damping/2)‖z − v‖², for a positive damping per sample.

        It is exact where A has a short cut, and otherwise as `torchtv.data_consistency`.
        """
        if not self.fidelity.quadratic and self.exact_step is None:
            raise ValueError(f"this A has no data step for {self.fidelity.request}; use ADMM")
        if getattr(damping, "shape", None) != self.A.layout.scalar_shape:
            damping = self.A.layout.per_sample(damping, "damping")
        return self.fit(v, damping, to_tolerance, tol, max_iter).image

    def fit(self, v: Tensor, damping: Tensor, method: Callable[..., Fit], *arguments: Any) -> Fit:
        """argmin F(z) + (damping/2)‖z − v‖²: exactly if that is cheap, or else by `method`."""
        if (step := self.exact_step) is not None:
            return Fit(step(v, damping))
        return method(self, v, damping, *arguments)

    def damping(self, penalty: Tensor, mu: Tensor) -> Tensor:
        """The ε for which the data step minimises μF(z) + (penalty/2)‖z − v‖²."""
        return torch.zeros_like(penalty) if self.fidelity.hard and self.is_plain else penalty / mu

    @lazy
    def exact_step(self) -> DataStep | None:
        """(v, ε) ↦ argmin F(z) + (ε/2)‖z − v‖², if that is cheap."""
        A, fidelity = self.A, self.fidelity
        if self.is_plain:
            return A.step(A.operator.data_step, self.f)
        # Released networks depend on the iterates that splitting off a robust term gives.
        operator, like = A.operator, A.layout.example
        size = (
            None
            if fidelity.robust
            else operator.cached("rows", like, lambda: row_size(operator, like))
        )
        if size is None:
            return None
        c = A.per_sample(size)

        def step(v: Tensor, damping: Tensor) -> Tensor:  # the prox of ψ ∘ A, for AAᵀ = cI
            residual = A(v) - self.f
            return v + A.H(fidelity.prox(residual, c / damping) - residual) / c

        return step

    @lazy
    def gradient_step(self) -> DataStep | None:
        return self.A.step(self.A.operator.gradient_step, self.f) if self.is_plain else None

    @lazy
    def back_projection(self) -> Tensor:
        return self.A.H(self.fidelity.weighted(self.f))

    @lazy
    def lipschitz(self) -> Tensor:
        """A bound on the gradient's Lipschitz constant: ‖A‖² times the largest weight."""
        if (weight := self.fidelity.weight) is None:
            return self.A.squared_norm
        return self.A.squared_norm * or_one(weight.amax(-1, keepdim=True))

    @lazy
    def typical_weight(self) -> Tensor | float:
        """Σw²/Σw, to which zeros add nothing."""
        if (weight := self.fidelity.weight) is None:
            return 1.0
        size = divide(weight.square().sum(-1, keepdim=True), weight.sum(-1, keepdim=True))
        return or_one(size)

    @lazy
    def relative_weight(self) -> Tensor | None:
        weight = self.fidelity.weight
        return None if weight is None else weight / self.typical_weight

    @lazy
    def gain(self) -> Tensor:
        """A's gain on white noise, less the share that the relative weights leave out."""
        if self.relative_weight is None:
            return self.A.gain
        return self.A.gain * or_one(self.relative_weight.mean(-1, keepdim=True)).sqrt()

    @lazy
    def stiffness(self) -> Tensor:
        """The mean eigenvalue of F's Hessian."""
        stiffness, variance = self.gain.square() * self.typical_weight, self.fidelity.variance()
        return stiffness if variance is None else stiffness / variance


class Envelope(DataTerm):
    """The data term with the gradient Aᵀ(AAᵀ + δ)⁻¹(Au − f), that of its Moreau envelope.

    It makes any rows act like orthogonal ones, as far as they rise above δ. It is scaled so that
    nothing changes for AAᵀ = `curvature` · I. The data step stays that of the data term.
    """

    def __init__(self, data: DataTerm, delta: Tensor, curvature: Tensor) -> None:
        super().__init__(data.A, data.fidelity)
        self.delta, self.scale = delta, curvature + delta
        self.lipschitz = self.scale * data.lipschitz / (data.lipschitz + delta)
        self.exact_step, self.gradient_step = data.exact_step, None

    def gradient(self, u: Tensor) -> Tensor:
        return self.scale * (u - self.step(u, self.delta))


class NormalEquations:
    """(LᵀL + shift · I + weight · AᵀA)⁻¹ (right + weight · Aᵀf), by one FFT pair."""

    def __init__(self, data: DataTerm, prior: Prior, spectrum: Tensor) -> None:
        self.layout = layout = data.A.layout
        laplacian = prior.eigenvalues
        if laplacian.ndim > len(layout.shape):  # one for each sample
            laplacian = laplacian.reshape(*layout.batch, *[1] * layout.joint, *laplacian.shape[2:])
        if layout.complex:
            laplacian = full_spectrum(laplacian, layout.shape)
        else:
            spectrum = half_spectrum(spectrum)
        # Where neither L nor A sees a frequency, the right side is zero and any divisor will do.
        invertible = laplacian + ((spectrum == 0) & (laplacian <= _rounding(laplacian)))
        # Masked here, because a large weight would spread its rounding over unseen frequencies.
        measured = forward_fft(layout.unpack(data.back_projection), layout.shape)
        self.data = _interleaved(measured * (spectrum > 0))
        self.size = math.prod(layout.shape)  # dividing by it here saves the inverse FFT a pass
        # Each entry twice, for the real and the imaginary part: a last axis of 2 is slow.
        self.spectrum, self.laplacian, self.invertible = (
            (self.size * x).repeat_interleave(2, -1) for x in (spectrum, laplacian, invertible)
        )

    def __call__(self, right: Tensor, shift: Tensor | None, weight: Tensor) -> Tensor:
        layout = self.layout
        weight = layout.for_operator(weight)
        rest = self.invertible
        if shift is not None:
            rest = self.laplacian.add(layout.for_operator(shift), alpha=self.size)
        spectrum = _interleaved(forward_fft(layout.unpack(right), layout.shape))
        spectrum = spectrum.addcmul(weight, self.data) / rest.addcmul(weight, self.spectrum)
        spectrum = torch.view_as_complex(spectrum.unflatten(-1, (-1, 2)))
        return layout.pack(inverse_fft(spectrum, layout.shape, not layout.complex, scaled=True))


def _interleaved(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).flatten(-2)


def _rounding(eigenvalues: Tensor) -> Tensor:
    """What is left of the zero frequency, if the filters sum to zero only within rounding."""
    return (10 * torch.finfo(eigenvalues.dtype).eps) ** 2 * eigenvalues.amax()

"""The numbers that describe an operator, found by applying it to noise unless it knows them."""

from __future__ import annotations  # PyTorch 2.9 cannot compile `X | None` on a nested function

import math

import torch
from torch import Tensor

from torchtv.common.tensors import divide, inner, is_concrete, pad_dims, real_dtype, white_noise
from torchtv.operators.core.linear_map import LinearMap
from torchtv.operators.core.probing import top_eigenvector

_NORM_MARGIN = 1.01  # Lanczos approaches the norm from below


class ProbedMap(LinearMap):
    def norm(self, like: Tensor | None = None) -> Tensor:
        """‖A‖₂, exact where it is known and otherwise estimated about 1% too high.

        `like` is an image that gives the dtype, the device and, for an operator that varies
        along the batch, the batch shape of the result.
        """
        like = self._default_image() if like is None else like
        return self.cached("norm", like, lambda: self._norm(like))

    def spectrum(self, like: Tensor) -> Tensor | None:
        """The eigenvalues of AᴴA on the grid of `fftn`, if the FFT diagonalises it."""
        return None

    def gain(self, like: Tensor) -> Tensor:
        """‖Ax‖/‖x‖ for zero-mean white noise x: how strongly A sees a typical pixel."""

        def measure() -> Tensor:
            noise = self._probe(like)
            return self._amplification(noise - noise.mean(self._image_dims, keepdim=True))

        return self.cached("gain", like, measure)

    def flat_response(self, like: Tensor) -> Tensor:
        """The measurements of an image of ones."""
        return self.cached("flat", like, lambda: self(like.new_ones(self._probe_shape(like))))

    def measured(self, like: Tensor) -> Tensor:
        """Which entries of the measurements can be other than zero."""

        def find() -> Tensor:
            noise = self._probe(like)
            return (self(noise) != 0) | (self(noise.exp()) != 0)

        return self.cached("measured", like, find)

    def frame_bound(self, like: Tensor) -> Tensor | None:
        """The c with AAᴴ = cI on the range of A, or None if there is none or it may not last."""

        def test() -> Tensor | None:
            seen = self.gram(self._probe(like))
            if not is_concrete(seen) or seen.requires_grad:
                return None
            seen = divide(seen, seen.abs().amax(self._image_dims, keepdim=True))
            again = self.gram(seen)
            bound = divide(inner(seen, again, self.ndim), inner(seen, seen, self.ndim))
            error = divide(again, bound) - seen
            tolerance = (100 * torch.finfo(real_dtype(like)).eps) ** 2
            tight = inner(error, error, self.ndim) <= tolerance * inner(seen, seen, self.ndim)
            return bound.reshape(seen.shape[: -self.ndim]) if tight.all() else None

        return self.cached("frame", like, test)

    def row_size(self, like: Tensor) -> Tensor | None:
        """The c with AAᴴ = cI on all that is `measured`, which must then be the range of A."""

        def test() -> Tensor | None:
            if not is_concrete(like) or (bound := self.frame_bound(like)) is None:
                return None
            measured = self.measured(like)
            y = white_noise(measured.shape, self.flat_response(like), salt=1) * measured
            error = self(self.adjoint(y)) - pad_dims(bound, y.ndim - bound.ndim) * y
            rounding = 1000 * torch.finfo(real_dtype(like)).eps
            return bound if error.abs().max() <= rounding * bound.max() else None

        return self.cached("rows", like, test)

    def check_adjoint(self, like: Tensor | None = None) -> float:
        """Test ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ on noise: return the relative mismatch, or raise if it is large.

        `like` is an image that gives the dtype and the device.
        """
        like = self._default_image() if like is None else like
        left, right = self.adjoint_products(like)
        mismatch = abs(left - right) / abs(left) if left else abs(right)
        if not mismatch < 0.3 * math.sqrt(torch.finfo(real_dtype(like)).eps):
            raise ValueError(
                f"adjoint does not match forward: expected <Ax, y> = <x, adjoint(y)>, got "
                f"{left:.6g} and {right:.6g}; check its scaling, or pass "
                "adjoint=None to derive it by autograd"
            )
        return mismatch

    @torch.no_grad()
    def adjoint_products(self, like: Tensor) -> tuple[float, float]:
        """⟨Ax, y⟩ and ⟨x, Aᴴy⟩ for noise x, and a y that is Ax plus as much noise."""
        x = self._probe(like)
        measured = self(x)
        size = measured.abs().square().mean().sqrt()
        y = measured + size * white_noise(measured.shape, measured, salt=1)
        left, right = (measured.conj() * y).real.sum(), (x.conj() * self.adjoint(y)).real.sum()
        return float(left), float(right)

    def _norm(self, like: Tensor) -> Tensor:
        if (spectrum := self.spectrum(like)) is not None:
            return spectrum.amax(self._image_dims).sqrt()
        if (bound := self.frame_bound(like)) is not None:
            return bound.sqrt()
        with torch.no_grad():
            direction = top_eigenvector(self.gram, self._probe(like), self.ndim)
        return _NORM_MARGIN * self._amplification(direction)

    def _amplification(self, x: Tensor) -> Tensor:
        lead = x.ndim - self.ndim
        size = torch.linalg.vector_norm(x.flatten(lead), dim=-1)
        return divide(torch.linalg.vector_norm(self(x).flatten(lead), dim=-1), size)

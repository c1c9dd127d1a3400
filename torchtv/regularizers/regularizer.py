"""A total variation on a particular grid: its value, shrinkage and Laplacian solve."""

import torch
from torch import Tensor

from torchtv._fft import forward_fft, half_spectrum, inverse_fft, scale_spectrum
from torchtv._symmetric import solve_symmetric
from torchtv._tensors import can_overwrite, times
from torchtv.regularizers.differences import (
    Field,
    Parts,
    differences,
    gradient,
    gradient_adjoint,
    laplacian_spectrum,
    without_wrap,
    zero_wrap_,
)
from torchtv.regularizers.tv import TV

_SMALLEST_SQUARE = 1e-12  # keeps the derivative of rsqrt finite where the weight is zero


class Regularizer:
    """`tv` for real images (N, planes, *shape) and their fields (axes, N, planes, *shape).

    D is always periodic, so that the FFT diagonalises DᵀD. Neumann boundaries leave the
    wrapped differences out of the norm instead, which is the same model.
    """

    def __init__(
        self,
        tv: TV,
        shape: tuple[int, ...],
        like: Tensor,
        weight: Tensor | None = None,
        couple_planes: bool = True,
    ) -> None:
        self.axis_weights = tv.axis_weights or (1.0,) * len(shape)
        if len(self.axis_weights) != len(shape):
            raise ValueError(
                f"axis_weights must have {len(shape)} entries for images of shape {shape}, "
                f"got {self.axis_weights}"
            )
        self.shape, self.weight = shape, weight
        self.isotropic, self.couple_planes = tv.isotropic, couple_planes
        self.neumann = tv.boundary == "neumann"
        #: An upper bound on ‖D‖².
        self.squared_norm = 4 * sum(weight**2 for weight in self.axis_weights)
        if weight is not None:
            self._floor = weight.square().clamp_min(_SMALLEST_SQUARE)
        self._like = like
        self._laplacian: Tensor | None = None

    def D(self, u: Tensor) -> Tensor:
        return gradient(u, self.axis_weights)

    def slopes(self, u: Tensor) -> Parts:
        """Du in parts."""
        return differences(u, self.axis_weights)

    def Dt(self, field: Field) -> Tensor:
        return gradient_adjoint(field, self.axis_weights)

    def value(self, u: Tensor) -> Tensor:
        """Σᵢ weightᵢ ‖Dᵢu‖ per sample, with shape (N, 1, 1, ...)."""
        squares = self._squares(self._counted(self.D(u)))
        if can_overwrite(squares):
            lengths = squares.sqrt_()
        else:  # the root has no derivative at zero
            lengths = torch.where(squares == 0, 1, squares).sqrt() * (squares != 0)
        lengths = lengths if self.weight is None else lengths * self.weight
        total = lengths.sum(tuple(range(1 - u.ndim, 0)), keepdim=True)
        return total if self.isotropic else total.sum(0)

    def project(self, temporary: Tensor) -> Tensor:
        """Project each pixel's vector onto the ball of radius `weight`, perhaps in place."""
        field = self._counted(temporary)
        return times(field, self._share_in_ball(self._squares(field)))

    def ascend(self, lam: Parts, u: Tensor, step: Tensor) -> Parts:
        """project(λ + step · Du)."""
        field = tuple(part.addcmul(step, slope) for part, slope in zip(lam, self.slopes(u)))
        field = zero_wrap_(field) if self.neumann else field
        return tuple(map(times, field, self._shares(field)))

    def typical_slope(self, u: Tensor) -> Tensor:
        """mean(√‖Dᵢu‖)² per sample: an average that a few edges cannot dominate."""
        squares = self._sum_of_squares(*self.slopes(u))
        roots = squares.rsqrt_().rsqrt_()  # twice as fast as sqrt on a CPU
        return roots.mean(tuple(range(1 - u.ndim, 0)), keepdim=True).square()

    def shrink(self, field: Tensor, threshold: Tensor) -> Tensor:
        """max(‖v‖ − weight · threshold, 0) · v/‖v‖ for each pixel's vector v."""
        counted = self._counted(field)
        share = self._share_in_ball(times(self._squares(counted), threshold.pow(-2)))
        return field.addcmul(counted, share, value=-1)

    def shrink_parts(self, field: Parts, threshold: Tensor) -> Parts:
        """`shrink` for a field in parts."""
        counted = zero_wrap_(tuple(map(torch.clone, field))) if self.neumann else field
        shares = self._shares(counted, threshold.pow(-2))
        return tuple(x.addcmul(part, s, value=-1) for x, part, s in zip(field, counted, shares))

    @property
    def laplacian(self) -> Tensor:
        """The eigenvalues of DᵀD on the grid of `fftn`."""
        if self._laplacian is None:
            self._laplacian = laplacian_spectrum(self.shape, self.axis_weights, self._like)
        return self._laplacian

    def solve(self, right: Tensor, shift: Tensor) -> Tensor:
        """(DᵀD + shift · I)⁻¹ right for a positive shift per sample, by one real FFT pair."""
        return solve_symmetric(self._solve, right, shift)

    def _solve(self, right: Tensor, shift: Tensor) -> Tensor:
        response = (half_spectrum(self.laplacian) + shift).reciprocal()
        return inverse_fft(
            scale_spectrum(forward_fft(right, self.shape), response), self.shape, True
        )

    def _shares(self, field: Parts, scale: Tensor | None = None) -> list[Tensor]:
        """For each part, `_share_in_ball` of the squared lengths times `scale`."""
        shares = []
        for group in [field] if self.isotropic else [(part,) for part in field]:
            squares = self._sum_of_squares(*group)
            squares = squares if scale is None else times(squares, scale)
            shares += [self._share_in_ball(squares)] * len(group)
        return shares

    def _share_in_ball(self, squares: Tensor) -> Tensor:
        """min(1, weight/√squares). Clamping before the root keeps gradients finite at zero."""
        if self.weight is not None:
            return squares.maximum(self._floor).rsqrt() * self.weight
        if can_overwrite(squares):
            return squares.clamp_min_(1.0).rsqrt_()
        return torch.threshold(squares, 1.0, 1.0).rsqrt()  # clamp_min, with a faster backward

    def _counted(self, field: Tensor) -> Tensor:
        return without_wrap(field) if self.neumann else field

    def _squares(self, field: Tensor) -> Tensor:
        return self._sum_of_squares(*field) if self.isotropic else self._sum_of_squares(field)

    def _sum_of_squares(self, *parts: Tensor) -> Tensor:
        """Over parts and coupled planes. A chain of multiply-adds beats a short reduction."""
        planes = -len(self.shape) - 1
        if self.couple_planes and parts[0].shape[planes] > 1:
            parts = tuple(plane for part in parts for plane in part.split(1, planes))
        total = parts[0] * parts[0]
        add = Tensor.addcmul_ if can_overwrite(total) else Tensor.addcmul
        for part in parts[1:]:
            total = add(total, part, part)
        return total

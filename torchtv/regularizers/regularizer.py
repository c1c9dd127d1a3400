"""A total variation on a particular grid: the primitives that the solvers' steps call."""

import math

from torch import Tensor, arange

from torchtv._fft import half_spectrum
from torchtv._linear import solve_symmetric
from torchtv.kernels import laplacian
from torchtv.kernels.prox import Bounds, prox
from torchtv.kernels.shrinkage import shrink
from torchtv.kernels.sums import Term, field_sum, image_sum
from torchtv.regularizers.tv import TV


class Regularizer:
    """`tv` for real images like `like`, (N, planes, *shape), and fields (axes, N, planes, *shape).

    A *term* (a, x) stands for a · x, with one a per sample, or None for 1.
    """

    def __init__(
        self, tv: TV, like: Tensor, weight: Tensor | None = None, couple_planes: bool = True
    ) -> None:
        self.shape = shape = tuple(like.shape[2:])
        self.grid = tv.on_grid(shape, couple_planes)
        self.weight = weight
        #: The root mean square of the axis weights.
        self.axis_scale = math.sqrt(self.grid.squared_norm / (4 * len(shape)))
        self._dtype, self._device = like.dtype, like.device
        self._eigenvalues: dict[bool, Tensor] = {}

    def D(self, u: Tensor | Term, *plus: Term) -> Tensor:
        """Du, plus up to two fields."""
        return field_sum(self.grid, (None, u) if isinstance(u, Tensor) else u, *plus)

    def Dt(self, field: Tensor | list[Term], *plus: Term) -> Tensor:
        """Dᵀ of a field or of the sum of two, plus up to two images."""
        return image_sum(self.grid, [(None, field)] if isinstance(field, Tensor) else field, *plus)

    def shrink(self, field: Tensor, threshold: Tensor) -> Tensor:
        """max(‖v‖ − weight · threshold, 0) · v/‖v‖ for each pixel's vector v."""
        return shrink(self.grid, field, threshold, self.weight)

    def project(self, field: Tensor) -> Tensor:
        """Project each pixel's vector onto the ball of radius `weight`."""
        return self.grid.project(field, self.weight)

    def prox(
        self, v: Tensor, lam: Tensor, tau: Tensor, steps: int, bounds: Bounds
    ) -> tuple[Tensor, Tensor]:
        """Approach argmin τ TV(u) + ½‖u − v‖² within bounds; return u and its multiplier λ."""
        return prox(self.grid, v, lam, tau, steps, self.weight, bounds)

    def value(self, u: Tensor) -> Tensor:
        """Σᵢ weightᵢ ‖Dᵢu‖ per sample, with shape (N, 1, 1, ...)."""
        lengths = self.grid.lengths(self.D(u))
        lengths = lengths if self.weight is None else lengths * self.weight
        return lengths.sum(tuple(range(1 - u.ndim, 0)), keepdim=True).sum(0)

    def laplacian(self, half: bool = True) -> Tensor:
        """The eigenvalues of DᵀD on the grid of `rfftn`, or of `fftn`."""
        if half not in self._eigenvalues:
            parts = []
            for index, (size, factor) in enumerate(zip(self.shape[::-1], self.grid.factors[::-1])):
                angle = arange(size, dtype=self._dtype, device=self._device) * (math.pi / size)
                angle = half_spectrum(angle) if half and index == 0 else angle
                parts.append((2 * factor * angle.sin()).square().view(-1, *[1] * index))
            self._eigenvalues[half] = sum(parts[1:], parts[0])
        return self._eigenvalues[half]

    def solve(self, right: Tensor, shift: Tensor) -> Tensor:
        """(DᵀD + shift · I)⁻¹ right for a positive shift per sample, by one real FFT pair."""
        return solve_symmetric(self._solve, right, shift)

    def _solve(self, right: Tensor, shift: Tensor) -> Tensor:
        return laplacian.solve(self.grid, self.laplacian(), right, shift)

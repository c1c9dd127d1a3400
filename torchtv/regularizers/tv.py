"""Total variation."""

import dataclasses
from typing import Any, Literal

from torch import Tensor, nn

from torchtv.common.autograd import apply_linear
from torchtv.common.checks import check_choice, check_fixed, check_positive
from torchtv.common.shortcuts import lazy
from torchtv.common.tensors import or_one
from torchtv.kernels import norms, prox, splitting
from torchtv.kernels.grid import Grid
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.prior import Denoising, Prior, per_pixel, per_sample_sum


@dataclasses.dataclass(kw_only=True, unsafe_hash=True)
class TV(Regularizer):
    """Which total variation to use: TV(u) = Σᵢ weightᵢ ‖Dᵢu‖, over the pixels i.

    Args:
        isotropic: take the 2-norm over the axes; False takes the 1-norm.
        boundary: "periodic" joins opposite edges; "neumann" does not, and suits photographs.
        channels: "coupled" puts the channels of `(..., C, H, W)` inside the norm, so that they
            share their edges; "apart" does not. The default is apart, except for DeepInverse
            operators.
        axis_weights: a factor for the differences along each image axis, such as `(0.5, 1, 1)`
            for video `(T, H, W)`.
        huber: an ε below which a difference of size t costs t²/(2ε), and above which it costs
            t − ε/2. That rounds off the staircases of plain TV.

    The per-pixel `weight` is an argument of the call, because it may come from a network.
    Calling a `TV` on images gives its value, as a loss.

    >>> A = operators.PartialDCT((16, 16))
    >>> tv = torchtv.TV(boundary="neumann", channels="coupled")
    >>> torchtv.reconstruct(A(torch.rand(3, 16, 16)), A, tv=tv).shape
    torch.Size([3, 16, 16])
    """

    isotropic: bool = True
    boundary: Literal["periodic", "neumann"] = "periodic"
    channels: Literal["apart", "coupled"] | None = None
    axis_weights: tuple[float, ...] | None = None
    huber: float = 0.0

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        check_positive(self.huber, "huber", or_zero=True)
        object.__setattr__(self, "huber", float(self.huber))
        check_choice(self.boundary, "boundary", ("periodic", "neumann"))
        check_choice(self.channels, "channels", ("apart", "coupled", None))
        if self.axis_weights is not None:
            for weight in self.axis_weights:
                check_fixed(weight, "axis_weights")
                check_positive(weight, "axis_weights", or_zero=True)
            check_positive(sum(self.axis_weights), "the sum of axis_weights")
            object.__setattr__(self, "axis_weights", tuple(map(float, self.axis_weights)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dataclass_fields__:
            if name in self.__dict__:
                raise dataclasses.FrozenInstanceError(f"cannot assign to {name}; make another TV")
            check_fixed(value, name)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__init__(self)  # released pickles hold the fields alone
        self.__dict__.update(state)

    @property
    def ndim(self) -> int | None:
        return len(self.axis_weights) if self.axis_weights else None

    def on_grid(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        shape = tuple(like.shape[2:])
        factors = self.axis_weights or (1.0,) * len(shape)
        if len(factors) != len(shape):
            raise ValueError(
                f"axis_weights must have {len(shape)} entries for images of shape {shape}, "
                f"got {factors}"
            )
        coupled = complex or self.channels != "apart"
        grid = Grid(factors, self.isotropic, self.boundary == "neumann", coupled)
        if self.huber:
            return HuberPrior(like, weight, grid, self.huber)
        return TVPrior(like, weight, grid)


class DifferencePrior(Prior):
    """A prior whose bank is the differences D, with their kernels."""

    def __init__(self, like: Tensor, weight: Tensor | None, grid: Grid) -> None:
        super().__init__(like, per_pixel(weight, like), grid)
        self.squared_norm, self.gain = grid.squared_norm, grid.gain

    def L(self, u: Tensor) -> Tensor:
        return apply_linear(self._D, self._Dt, u)

    def Lt(self, field: Tensor) -> Tensor:
        return apply_linear(self._Dt, self._D, field)

    def solve(self, right: Tensor, shift: Any) -> Tensor:
        if not isinstance(shift, Tensor) or shift.numel() not in (1, right.shape[0]):
            return super().solve(right, shift)
        return splitting.solve(self.grid, right, shift)

    def u_step(self, target: Tensor, v: Tensor, shift: Tensor) -> Tensor:
        return splitting.u_step(self.grid, target, v, shift)

    def zero_field(self, u: Tensor) -> Tensor:
        return u.new_zeros(len(self.shape), *u.shape)

    def prepare(self) -> None:
        pass

    def strength(self, contrast: Tensor) -> Tensor | float:
        return self.mean_weight * self.gain

    def weakest_strength(self, contrast: Tensor) -> Tensor | float:
        return self.mean_weight * min([factor for factor in self.grid.factors if factor])

    @lazy
    def eigenvalues(self) -> Tensor:
        return self.grid.eigenvalues(self.like)

    def _D(self, u: Tensor) -> Tensor:
        return splitting.differences(self.grid, u)

    def _Dt(self, field: Tensor) -> Tensor:
        return splitting.adjoint_differences(self.grid, field)

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self.weight is None else values * self.weight


class TVPrior(DifferencePrior):
    fused = denoises = True

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        return self.grid.shrink(field, threshold, self.weight)

    def penalties(self, field: Tensor) -> Tensor:
        return self._weighted(self.grid.lengths(field))

    def value(self, u: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """In units of the largest difference, so that no square leaves the dtype's range."""
        field = self.L(u)
        unit = field.detach().abs().amax((0, *range(2, field.ndim)), keepdim=True)
        unit = or_one(unit)
        return per_sample_sum(self.penalties(field / unit)) * unit[0]

    def project(self, field: Tensor, sigma: Any) -> Tensor:
        return self.grid.project(field, self.weight)

    def w_step(
        self,
        u: Tensor,
        target: Tensor | None,
        old_beta: Tensor | None,
        beta: Tensor,
        relaxation: float = 1.0,
    ) -> Tensor:
        if not self.fused:
            return super().w_step(u, target, old_beta, beta, relaxation)
        return splitting.w_step(self.grid, u, target, old_beta, beta, self.weight, relaxation)

    def prox(
        self, v: Tensor, lam: Tensor, tau: Tensor, steps: int, bounds: prox.Bounds
    ) -> tuple[Tensor, Tensor]:
        return prox.prox(self.grid, v, lam, tau, steps, self.weight, bounds)

    def denoising_steps(
        self, task: Denoising, x: Tensor, lam: Tensor, done: Tensor, steps: int
    ) -> tuple[Tensor, Tensor]:
        tau = task.mu.reciprocal()
        return prox.prox(self.grid, task.f, lam, tau, steps, self.weight, task.bounds, x, done)

    def averages(
        self, x: Tensor, lam: Tensor, step: Tensor, unit: Tensor, coverage: Tensor | None
    ) -> norms.Averages:
        return norms.averages(self.grid, x, lam, step, unit, self.weight, coverage)


class HuberPrior(DifferencePrior):
    def __init__(self, like: Tensor, weight: Tensor | None, grid: Grid, epsilon: float) -> None:
        super().__init__(like, weight, grid)
        self.epsilon = epsilon

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        counted, threshold = self.grid.counted(field), self._weighted(threshold)
        length = self.grid.lengths(field).clamp_min(threshold + self.epsilon)
        return field.addcmul(counted, threshold / length, value=-1)

    def penalties(self, field: Tensor) -> Tensor:
        length = self.grid.lengths(field)
        rounded = length.clamp_max(self.epsilon)
        return self._weighted(rounded.square() / (2 * self.epsilon) + (length - rounded))

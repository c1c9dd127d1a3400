"""The built-in priors on their kernels. Each is used only while its formulas are not overridden."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtv.common.autograd import apply_linear
from torchtv.common.devices import is_plain, smaller, suits_host, to_numbers, to_tensor
from torchtv.common.shortcuts import lazy
from torchtv.common.tensors import or_one
from torchtv.kernels import filtering, norms, prox, second_order, splitting
from torchtv.kernels.grid import ENTRIES, Grid
from torchtv.regularizers import tv_derivative
from torchtv.regularizers.prior import Prior, per_sample_sum

# The sizes of TGV's denoising steps bear on speed only. They were fitted on three photographs, a
# phantom and a smooth blob, for μσ from 0.07 to 2.
_TAU_U, _TAU_V, _PER_CONTRAST = 0.085, 0.015, 0.3
_HALVING = 32  # steps
_LAST_CHANGE = 2048  # sizes that stay fixed in the end keep the proof of convergence
_FIRST_ORDER_SHARE = 0.12  # of what the proof allows v


class FusedDifferences(Prior):
    """L = D, with any φ."""

    is_convolution = True

    def __init__(
        self, regularizer: Any, like: Tensor, weight: Tensor | None, complex: bool, grid: Grid
    ) -> None:
        super().__init__(regularizer, like, weight, complex, grid)
        self.squared_norm, self.gain = grid.squared_norm, grid.gain

    def L(self, u: Tensor) -> Tensor:
        return apply_linear(self._D, self._Dt, u)

    def Lt(self, field: Tensor) -> Tensor:
        return apply_linear(self._Dt, self._D, field)

    def precondition(self, right: Tensor, shift: Any) -> Tensor:
        if not isinstance(shift, Tensor) or shift.shape[1:].numel() > 1:
            return super().precondition(right, shift)
        return splitting.solve(self.grid, right, shift)

    def u_step(self, target: Tensor, v: Tensor, shift: Tensor, near: Tensor) -> Tensor:
        return splitting.u_step(self.grid, target, v, shift)

    def zero_field(self, u: Tensor) -> Tensor:
        return u.new_zeros(len(self.shape), *u.shape)

    @lazy
    def eigenvalues(self) -> Tensor:
        return self.grid.eigenvalues(self.like)

    def _D(self, u: Tensor) -> Tensor:
        return splitting.differences(self.grid, u)

    def _Dt(self, field: Tensor) -> Tensor:
        return splitting.adjoint_differences(self.grid, field)


class FusedHuber(FusedDifferences):
    """Its multipliers have length 1 on the edges, as TV's do."""

    is_pointwise = True

    def __init__(self, regularizer: Any, like: Tensor, weight: Any, *others: Any) -> None:
        if weight is not None:  # as the kernels read it
            weight = weight.expand(like.shape[0], 1, *like.shape[2:]).contiguous()
        super().__init__(regularizer, like, weight, *others)

    def strength(self, contrast: Tensor) -> Tensor | float:
        return self.mean_weight * self.gain

    def weakest_strength(self, contrast: Tensor) -> Tensor | float:
        return self.mean_weight * min([factor for factor in self.grid.factors if factor])


class FusedTV(FusedHuber):
    denoises_cheaply = True
    denoising_gradients = tv_derivative.denoising_gradients

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        return self.grid.shrink(field, threshold, self.weight)

    def project(self, field: Tensor, sigma: Any) -> Tensor:
        return self.grid.project(field, self.weight)

    def counted(self, field: Tensor) -> Tensor:
        return self.grid.counted(field)

    def value(self, u: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """In units of the largest difference, so that no square leaves the dtype's range."""
        field = self.L(u)
        unit = or_one(field.detach().abs().amax((0, *range(2, field.ndim)), keepdim=True))
        return self.total(field / unit) * unit[0]

    def penalties(self, field: Tensor) -> Tensor:
        lengths = self.grid.lengths(field)
        return lengths if self.weight is None else lengths * self.weight

    def w_step(self, u: Any, target: Any, old_beta: Any, beta: Any, relaxation: Any = 1.0) -> Any:
        return splitting.w_step(self.grid, u, target, old_beta, beta, self.weight, relaxation)

    def denoise(self, v: Tensor, lam: Tensor, tau: Tensor, steps: int, bounds: Any) -> Any:
        return prox.prox(self.grid, v, lam, tau, steps, self.weight, bounds)

    def denoising_steps(self, problem: Any, state: Any, mu: Tensor, steps: int) -> Any:
        f, bounds, tau = problem.data.back_projection, problem.bounds, mu.reciprocal()
        return prox.prox(
            self.grid, f, state.lam, tau, steps, self.weight, bounds, state.x, state.done
        )

    def averages(self, x: Tensor, lam: Tensor, step: Tensor, unit: Tensor, coverage: Any) -> Any:
        return norms.averages(self.grid, x, lam, step, unit, self.weight, coverage)


class FusedSparse(Prior):
    """An ℓ1 norm's w-step is TV's without the differences, so that the same kernels serve it."""

    denoising_slack = 4.0  # `benchmarks.solvers stops` shows the error that it leaves

    def w_step(self, u: Any, target: Any, old_beta: Any, beta: Any, relaxation: Any = 1.0) -> Any:
        if (radius := self.radius) is NotImplemented:
            return super().w_step(u, target, old_beta, beta, relaxation)

        def rows(x: Tensor) -> Tensor:
            return x.movedim(0, 2).reshape(u.shape[0], -1, math.prod(self.shape))

        target = None if target is None else rows(target)[None]
        old: Any = None if old_beta is None else old_beta.reshape(-1, 1, 1)
        new = splitting.w_step(
            ENTRIES, rows(self.L(u)), target, old, beta.reshape(-1, 1, 1), radius, relaxation
        )
        return new.view(*u.shape[:2], -1, *self.shape).movedim(2, 0)

    def penalties(self, field: Tensor) -> Tensor:
        if self.radius is NotImplemented:
            return super().penalties(field)
        sizes = field.abs().sum(0, keepdim=True)
        return sizes if self.radius is None else sizes * self.radius.view(-1, 1, *self.shape)

    def residual(self, u: Tensor, target: Tensor) -> Tensor:
        return self.L(u).sub_(target)

    def averages(self, x: Tensor, lam: Tensor, step: Tensor, unit: Tensor, coverage: Any) -> Any:
        """For a norm, the gap is φ(Lx) − ⟨λ, Lx⟩."""
        if self.radius is NotImplemented:
            return super().averages(x, lam, step, unit, coverage)
        gaps = self._gaps(x, lam, self.far_threshold(unit)) * (1 if coverage is None else coverage)
        means = norms.averages(self.grid, x, None, step, unit, None, coverage)
        return means._replace(gaps=gaps.mean(tuple(range(1, x.ndim)), keepdim=True) / unit)

    def _gaps(self, x: Tensor, lam: Tensor, far: Tensor) -> Tensor:
        radius = None if self.radius is None else self.radius.view(-1, 1, 1, *self.shape)
        return filtering.norm_gaps(self.L(x).movedim(0, 1), lam.movedim(0, 1), far[:, None], radius)

    @lazy
    def radius(self) -> Any:
        """The weight of each pixel, if the image is real and all filters share it."""
        if self.complex:
            return NotImplemented
        weight = self.weight
        if self.regularizer.boundary != "periodic":
            if len(counts := self.regularizer.counts(self.like)) > 1:
                return NotImplemented
            weight = counts if weight is None else weight * counts
        return (
            None if weight is None else weight.expand_as(self.like[:, :1]).flatten(2).contiguous()
        )


class Bank(Prior):
    """L is a small bank of filters on a picture, which `filtering` applies directly."""

    def __init__(self, regularizer: Any, kernels: Tensor, lag: int, *others: Any) -> None:
        super().__init__(regularizer, *others)
        self.kernels, self.lag = kernels, lag
        self.gain = or_one(kernels.square().sum() / 4).sqrt()  # plain differences have 4

    def L(self, u: Tensor) -> Tensor:
        return self.field(filtering.convolve(u.flatten(0, 1), self.kernels, self.lag))

    def Lt(self, field: Tensor) -> Tensor:
        return filtering.correlate(self.stacks(field), self.kernels, self.lag).view(field.shape[1:])

    def stacks(self, field: Tensor) -> Tensor:
        """A field as it lies in memory: `(N · planes, K, H, W)`."""
        return field.movedim(0, 2).flatten(0, 1)

    def field(self, stacks: Tensor) -> Tensor:
        return stacks.view(-1, self.like.shape[1], len(self.kernels), *self.shape).movedim(2, 0)

    def zero_field(self, u: Tensor) -> Tensor:
        return u.new_zeros(*u.shape[:2], len(self.kernels), *self.shape).movedim(2, 0)

    @lazy
    def _bound(self) -> tuple[Tensor, bool]:
        """The transform of the filters' joint autocorrelation, which is as small as they are."""
        if not is_plain(self.kernels):  # not every device has doubles
            return torch.view_as_real(filtering.transfer(self.kernels, 0, self.shape)).square().sum(
                (0, -1)
            ), True
        sizes = [2 * size - 1 for size in self.kernels.shape[1:]]
        spectra = torch.view_as_real(torch.fft.fft2(self.kernels.double(), sizes))
        correlation = torch.fft.ifft2(spectra.square().sum((0, -1)))
        like = {"dtype": torch.float64, "device": correlation.device}
        lags = [torch.fft.fftfreq(size, 1 / size, **like) for size in sizes]
        rates = torch.fft.fftfreq(self.shape[0], **like), torch.fft.rfftfreq(self.shape[1], **like)
        down, across = ((-2j * math.pi * torch.outer(*x)).exp() for x in zip(rates, lags))
        values = (down @ correlation @ across.mT).real
        is_seen = values > 32 * torch.finfo(values.dtype).eps * values.max()  # the rest is rounding
        return (values * is_seen).to(self.like.dtype), True


class FusedBank(Bank, FusedSparse):
    """The ℓ1 norm of such a bank, which shrinks each row of responses as it is made."""

    #: The last w-step's target and Lᵀ of it, which that pass makes while each row is in the cache.
    _pulled: tuple[Tensor, Tensor] | None = None

    def w_step(self, u: Any, target: Any, old_beta: Any, beta: Any, relaxation: Any = 1.0) -> Any:
        if self.radius is NotImplemented:
            return super().w_step(u, target, old_beta, beta, relaxation)
        if target is not None:
            target, old_beta = self.stacks(target), self._by_plane(old_beta)
        numbers = None if target is None else old_beta, self._by_plane(beta), self._radii
        filters = u.flatten(0, 1), self.kernels, self.lag
        new, pulled = filtering.w_step(*filters, target, *numbers, relaxation)
        self._pulled = (field := self.field(new)), pulled.view(u.shape)
        return field

    def right_side(self, target: Tensor, near: Tensor) -> Tensor:
        known, self._pulled = self._pulled, None
        return known[1] if known and known[0] is target else self.Lt(target)

    def residual(self, u: Tensor, target: Tensor) -> Tensor:
        filters = u.flatten(0, 1), self.kernels, self.lag
        return self.field(filtering.residual(*filters, self.stacks(target)))

    def _gaps(self, x: Tensor, lam: Tensor, far: Tensor) -> Tensor:
        others = self.stacks(lam), self._by_plane(far), self._radii
        return filtering.gaps(x.flatten(0, 1), self.kernels, self.lag, *others).view(x.shape)

    @lazy
    def _radii(self) -> Tensor | None:
        return None if self.radius is None else self._by_plane(self.radius[:, :, None])

    def _by_plane(self, x: Tensor) -> Tensor:
        return x.expand(*self.like.shape[:2], -1, -1).flatten(0, 1)


class FusedTGV(FusedHuber):
    """It leaves TGV's field v to the solver, as further unknowns x = (u, v)."""

    has_unknowns = True

    def __init__(
        self, regularizer: Any, like: Tensor, weight: Tensor | None, complex: bool, grid: Grid
    ) -> None:
        super().__init__(regularizer, like, weight, complex, grid)
        self.model = second_order.SecondOrder(grid, regularizer.second_weight(like))
        # ADMM is quicker than these steps without their kernel, and where a small weight frees v.
        if self.model.suits_kernels and like.is_cpu and weight is None:
            self.denoising_steps = self._denoising_steps

    def unknowns(self, u: Tensor) -> Tensor:
        return torch.stack([u, *[torch.zeros_like(u)] * len(self.shape)])

    def image(self, unknowns: Tensor) -> Tensor:
        return unknowns[0]

    def zero_field(self, u: Tensor) -> Tensor:
        return u.new_zeros(len(self.shape) + len(self.model.pairs), *u.shape)

    def L(self, u: Tensor) -> Tensor:
        return second_order.responses(self.model, u)

    def Lt(self, field: Tensor) -> Tensor:
        return self.model.Lt(field)

    def precondition(self, right: Tensor, shift: Any) -> Tensor:
        return self.model.solve(right, shift)

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        return self.model.shrink(field, threshold, self.weight)

    def counted(self, field: Tensor) -> Tensor:
        return field

    def penalties(self, field: Tensor) -> Tensor:
        return self.model.penalties(field, self.weight)

    def value(self, u: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """Gradients treat v as fixed."""
        if unknowns is None:
            return per_sample_sum(self.model.least_penalties(self.grid.D(u), self.weight))
        return per_sample_sum(self.penalties(self.L(torch.cat([u[None], unknowns[1:]]))))

    def w_step(self, u: Any, target: Any, old_beta: Any, beta: Any, relaxation: Any = 1.0) -> Any:
        return second_order.w_step(self.model, u, target, old_beta, beta, self.weight, relaxation)

    def u_step(self, target: Tensor, v: Tensor, shift: Tensor, near: Tensor) -> Tensor:
        return second_order.u_step(self.model, target, v, shift)

    def averages(self, x: Tensor, lam: Tensor, step: Tensor, unit: Tensor, coverage: Any) -> Any:
        if coverage is not None:
            return super().averages(x, lam, step, unit, coverage)
        gaps = second_order.mean_gap(self.model, x, lam, unit, self.weight)
        return norms.averages(self.grid, x[0], None, step, unit, None, None)._replace(gaps=gaps)

    def _denoising_steps(self, problem: Any, state: Any, mu: Tensor, steps: int) -> Any:
        """Each σ is the largest that Cauchy and Schwarz allow, with ‖E‖ ≤ ‖D‖."""
        host, norm, share = suits_host(mu), self.grid.squared_norm, _FIRST_ORDER_SHARE
        trust, contrast, count = to_numbers(host, mu, problem.units.contrast, state.done)
        decay = _HALVING / (_HALVING + smaller(count, _LAST_CHANGE))
        for_u = _TAU_U * decay / trust
        for_v = _TAU_V * decay * (1 / trust + _PER_CONTRAST * contrast)
        sigmas = (
            1 / (norm * for_u + for_v / share),
            (1 - share) / (norm * second_order.STRETCH**2 * for_v),
        )
        sizes = torch.stack([to_tensor(size, mu) for size in (for_u, for_v, *sigmas)])
        f, bounds = problem.data.back_projection, problem.bounds
        return second_order.denoising_steps(
            self.model, f, state.x, state.lam, mu, sizes, steps, bounds
        )


class Stacked(Prior):
    """A sum of priors, each of which keeps its own kernels. Its field holds all of theirs."""

    def __init__(self, regularizer: Any, parts: list[Prior]) -> None:
        super().__init__(regularizer, parts[0].like, None, parts[0].complex)
        self.parts = parts

    def L(self, u: Tensor) -> Tensor:
        return torch.cat([part.L(u) for part in self.parts])

    def Lt(self, field: Tensor) -> Tensor:
        first, *others = [part.Lt(own) for part, own in self._split(field)]
        return sum(others, first)

    def shrink(self, field: Tensor, threshold: Any) -> Tensor:
        return torch.cat([part.shrink(own, threshold) for part, own in self._split(field)])

    def penalties(self, field: Tensor) -> Tensor:
        each = [part.penalties(own).sum((0, 2), keepdim=True) for part, own in self._split(field)]
        return torch.cat(each)

    def counted(self, field: Tensor) -> Tensor:
        return torch.cat([part.counted(own) for part, own in self._split(field)])

    @lazy
    def impulse_response(self) -> Tensor:
        return torch.cat([self._spread(part.impulse_response) for part in self.parts])

    @lazy
    def is_pointwise(self) -> bool:
        return all([part.is_pointwise for part in self.parts])

    @lazy
    def _example(self) -> Tensor:
        return self.rows.of(self.impulse_response).movedim(0, 1)

    @lazy
    def _bound(self) -> tuple[Tensor, bool]:
        first, *others = [part.eigenvalues for part in self.parts]
        return sum(others, first), all([part.is_convolution for part in self.parts])

    def _spread(self, field: Tensor) -> Tensor:
        return field.expand(-1, *self.like.shape) if self.regularizer.batch_shape else field

    def _split(self, field: Tensor) -> list[tuple[Prior, Tensor]]:
        return list(zip(self.parts, field.split([len(x.impulse_response) for x in self.parts])))

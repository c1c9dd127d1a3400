"""One reconstruction problem, validated and laid out for the algorithms."""

import copy
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.common.checks import check_positive, report_if
from torchtv.common.fft import forward_fft, full_spectrum, inverse_fft
from torchtv.common.shortcuts import lazy
from torchtv.common.tensors import as_tensor, divide, is_concrete, match_precision, root
from torchtv.fidelities import FIDELITIES, Exact, Fidelity
from torchtv.fidelities.squares import Squares
from torchtv.kernels import splitting
from torchtv.kernels.pointwise import join_complex, split_complex
from torchtv.operators.base import Operator
from torchtv.operators.masks import Weighted
from torchtv.problem.data_term import DataTerm, NormalEquations
from torchtv.problem.inputs import checked_inputs
from torchtv.problem.layout import Layout
from torchtv.problem.metric import metric_of
from torchtv.problem.model import Bounds, Model
from torchtv.problem.packed_operator import PackedOperator
from torchtv.problem.units import Units, look_at, resolution
from torchtv.regularizers.prior import Prior, prior_of

#: A's response to a flat image, over that to noise, below which rounding would decide the mean.
_BLIND = 1e-4


class Mode(NamedTuple):
    """How a problem is being run."""

    #: The number of steps in a run of fixed length; None if it stops by a tolerance.
    steps: int | None = None
    is_compiled: bool = False
    #: Whether iterative inner solves are differentiated as exact ones, as at a fixed point.
    at_fixed_point: bool = False
    #: Whether `precondition` uses a metric.
    has_metric: bool = False
    #: Whether μ comes from the noise, and not from the caller.
    mu_is_chosen: bool = False


class Problem:
    """minimise prior(u) + μ · data(u) within bounds: what a `Solver`'s methods get, for one call.

    Images are real, `(N, planes, *shape)`, where the planes are coupled channels, or real and
    imaginary parts. Measurements are `(N, 1, ..., m)`, and numbers `(N, 1, ..., 1)`.

    Attributes:
        A: the operator, with `A(u)` and `A.H(r)`.
        f: the measurements.
        data: the data term.
        prior: the regulariser.
        notes: a dictionary that lasts for one run, for `Solver.change` and `Solver.adapt`.

    >>> class Start(torchtv.Solver):
    ...     def settings(self, problem):
    ...         return {"tau": 1 / problem.data.lipschitz}
    """

    mode = Mode()

    def __init__(
        self,
        f: Any,
        A: Any,
        model: Model,
        *,
        weight: Any = None,
        data_weight: Any = None,
        x0: Any = None,
        exact: bool = False,
    ) -> None:
        f, operator, image, data_weight = checked_inputs(f, A, data_weight)
        self.model = model
        kind = Exact if exact else FIDELITIES[model.fidelity]
        self._lay_out(operator, kind, f, match_precision(image, f), data_weight)
        self.data.fidelity.check()
        if self.layout.complex and model.bounds is not None:
            raise ValueError(
                "bounds need real images, got complex ones; with Fourier, pass real=True"
            )
        if weight is not None:
            check_positive(as_tensor(weight, "weight"), "weight", or_zero=True)
        self.weight = None if weight is None else self.layout.per_pixel(weight, "weight")
        self.x0 = None if x0 is None else self.layout.checked_image(x0, "x0")
        coupled = self.layout.joint and model.regularizer.channels != "apart"
        model.regularizer.check_batch(self.layout.batch if coupled else self.layout.lead)
        self.prior = self._on_grid()

    def _lay_out(
        self, operator: Operator, kind: type[Fidelity], f: Tensor, image: Tensor, weight: Any
    ) -> None:
        joint = operator.mixes_channels or self.model.regularizer.channels == "coupled"
        self.layout = layout = Layout(image, f, operator.shape, joint)
        self.A, self.f = PackedOperator(operator, layout), layout.pack_measurements(f)
        weight = None if weight is None else layout.pack_measurements(weight)
        self.data = DataTerm(self.A, kind(self.f, weight))
        self.notes: dict[str, Any] = {}
        self.is_empty = image.numel() == 0
        self._units: Units | None = None
        self._descent: Tensor | None = None

    def _on_grid(self) -> Prior:
        return prior_of(
            self.model.regularizer, self.layout.zeros(), self.weight, self.layout.complex
        )

    def replace(self, **attributes: Any) -> "Problem":
        """A copy with other attributes, in the same units."""
        other = copy.copy(self)
        for name, value in attributes.items():
            setattr(other, name, value)
        return other

    def in_mode(self, **facts: int | None) -> "Problem":
        return self.replace(mode=self.mode._replace(**facts))  # type: ignore[arg-type]

    def weighted(self, factor: Tensor) -> "Problem":
        """A copy whose prior has its weight per pixel multiplied."""
        other = self.replace(weight=factor if self.weight is None else factor * self.weight)
        other.prior = other._on_grid()
        return other

    def with_data(self, f: Tensor, operator: Operator, x0: Tensor | None) -> "Problem":
        """The problem for other measurements of the same images, without weights."""
        other = self._blank(self.weight, x0)
        other._lay_out(operator, type(self.data.fidelity), f, self.layout.example, None)
        other.prior = self.prior
        return other

    def chunk(self, samples: slice | None = None) -> "Problem":
        """The problem for some samples of a `shared` operator; or for all, with nothing derived."""
        layout, fidelity = self.layout, self.data.fidelity

        def cut(x: Tensor | None) -> Any:
            return x if x is None or samples is None else x[samples]

        def given(x: Tensor | None) -> Any:
            batch = layout.batch if samples is None else (-1,)
            shape = layout.measurement_shape[len(layout.batch) :]
            return None if x is None else cut(x).reshape(*batch, *shape)

        chunk, image = self._blank(cut(self.weight), cut(self.x0)), layout.example
        if samples is not None:
            image = image.reshape(-1, *image.shape[len(layout.batch) :])[samples]
        chunk._lay_out(
            self.A.operator, type(fidelity), given(self.f), image, given(fidelity.weight)
        )
        chunk.prior = chunk._on_grid()
        if samples is not None:
            chunk._descent = cut(self._descent)
            chunk._units = self._units and Units(*map(cut, self._units))
        return chunk

    def _blank(self, weight: Tensor | None, x0: Tensor | None) -> "Problem":
        other = object.__new__(Problem)
        other.model, other.mode, other.weight, other.x0 = self.model, self.mode, weight, x0
        return other

    def objective(self, u: Tensor, mu: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """The model's value per sample. Constraints add nothing to it."""
        value = self.prior.value(u, unknowns)
        return value if self.data.fidelity.hard else value + mu * self.data.value(u)

    def per_sample(self, value: Any) -> Tensor:
        """A number, or a tensor with one for each sample, in the shape of a setting."""
        return self.layout.per_sample(value, "a setting")

    @property
    def steps(self) -> int | None:
        """The number of steps in a run of fixed length; None if it stops by a tolerance."""
        return self.mode.steps

    @property
    def bounds(self) -> Bounds | None:
        """`(lower, upper)` or None, for a solver that sets `handles_constraints`."""
        return self.model.bounds

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """The inner product, for each sample, of two images, fields or measurements."""
        return self.layout.dot(x, y)

    def precondition(self, slope: Tensor, shift: Tensor) -> Tensor:
        """(LᵀL + shift · M)⁻¹ slope, by one FFT pair.

        M is I, or with `precondition=True` a convolution above AᵀA/‖A‖². If L is no convolution,
        one that bounds LᵀL takes its place. That still gives a safe step.
        """
        metric, shape = self.metric, self.layout.shape
        if metric is None or not self.layout.complex:
            return self.prior.precondition(slope, shift if metric is None else shift * metric)
        z = forward_fft(join_complex(slope.unflatten(1, (-1, 2)), len(shape)), shape)
        z = z * (full_spectrum(self.prior.eigenvalues, shape) + shift * metric).reciprocal()
        return split_complex(inverse_fft(z, shape, False), len(shape)).flatten(1, 2)

    @lazy
    def metric(self) -> Tensor | None:
        return metric_of(self.data) if self.mode.has_metric else None

    @property
    def start(self) -> Tensor:
        """The caller's `x0`, or the back-projection over ‖A‖²."""
        return self.data.back_projection / self.data.lipschitz if self.x0 is None else self.x0

    @property
    def units(self) -> Units:
        if self._units is None:
            self._descent, self._units = look_at(self.data)
        return self._units

    def first_descent(self) -> Tensor:
        """The step that revealed the units. It is handed over once, so as not to hold an image."""
        _ = self.units
        descent, self._descent = self._descent, None
        return look_at(self.data)[0] if descent is None else descent

    @lazy
    def strength(self) -> Tensor | float:
        """The typical size of Lᵀλ, for the prior's multipliers λ."""
        return self.prior.strength(self.units.contrast)

    @lazy
    def resolution(self) -> Tensor | float:
        return resolution(self.data)

    @lazy
    def normal_equations(self) -> NormalEquations | None:
        """If the FFT diagonalises AᵀA as well as LᵀL, the data term can join the prior's solve."""
        data = self.data
        if not (data.is_plain and data.fidelity.quadratic) or self.prior.has_unknowns:
            return None
        spectrum = self.A.operator.spectrum(self.layout.example)
        return None if spectrum is None else NormalEquations(data, self.prior, spectrum)


def warn_if_blind_to_mean(problem: Problem) -> None:
    def warn() -> None:
        warnings.warn(
            "A does not measure the image's mean, so the brightness of the result is "
            "arbitrary; add a constant row, or sample the zero frequency",
            stacklevel=6,
        )

    A, data, layout = problem.A, problem.data, problem.layout
    if is_concrete(problem.f) and not (A.operator.traits.is_identity and data.is_plain):
        flat, weight = A.flat_response, data.relative_weight
        seen = layout.length(flat if weight is None else flat * weight.sqrt())
        report_if(seen <= _BLIND * layout.pixels**0.5 * data.gain, warn)


def whitened(problem: Problem) -> Problem:
    """Least squares on the same data, with the weights moved into A and f."""
    layout, weight, operator = problem.layout, problem.data.fidelity.weight, problem.A.operator
    if weight is None and problem.data.is_plain:
        return problem
    f, other = layout.unpack_measurements(problem.f), problem._blank(problem.weight, problem.x0)
    if weight is not None:
        scale = layout.unpack_measurements(root(weight))
        f, operator = f * scale, Weighted(operator, scale)
    other.model, other.prior = Model(problem.model.regularizer, problem.bounds), problem.prior
    other._lay_out(operator, Squares, f, layout.example, None)
    return other


def mean_phase(problem: Problem) -> Tensor:
    """That of the flat complex image that fits best."""
    weighted = problem.data.fidelity.weighted(problem.f)
    total = (problem.A.flat_response.conj() * weighted).sum(-1, keepdim=True)
    return torch.where(total == 0, 1, total).sgn()


def first_estimate(problem: Problem) -> Tensor:
    """The best constant image, improved by one step of steepest descent; or the caller's start."""
    return problem.units.flat + problem.first_descent() if problem.x0 is None else problem.x0


def smooth_estimate(problem: Problem) -> Tensor:
    """That step through a low-pass filter, which removes most of its aliasing noise."""
    if problem.x0 is not None:
        return problem.x0
    flat, _, curvature, ratio, _ = problem.units
    descent, grid, layout = problem.first_descent(), problem.prior.grid, problem.layout
    # Wiener's filter for a spectrum that falls as 1/ω², under white aliasing of (1 − ratio)/ratio.
    smooth = splitting.solve(grid, descent, ratio / (1 - ratio) * (grid.gain**2 / 2))
    smooth = divide(smooth, layout.length(smooth))
    seen, weight = problem.A(smooth), problem.data.relative_weight
    energy = layout.dot(seen if weight is None else seen * weight, seen)
    return flat.addcmul(divide(curvature * layout.dot(smooth, descent), energy), smooth)

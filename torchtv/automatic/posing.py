"""The one way in: from a caller's arguments to a checked problem and its μ."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, TypedDict, Unpack

import torch
from torch import Tensor

from torchtv.automatic import slips
from torchtv.automatic.choosing_mu import Choice, noise_for_mu
from torchtv.automatic.weighing import least_squares_tv, noise_and_mu
from torchtv.common.devices import may_wait
from torchtv.common.tensors import Number, cropped
from torchtv.driver.algorithm import Algorithm
from torchtv.driver.solution import FitWarning, Solution
from torchtv.operators.base import Operator
from torchtv.operators.centring import Centred
from torchtv.operators.imaging.blur import widened
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.inputs import without_offset
from torchtv.problem.model import Model, check_mu, is_exact
from torchtv.problem.problem import Problem, mean_phase, whitened

Mu = Number | Literal["auto"] | None

_POOR = 0.03  # the share of the variance below which nothing is explained
_EVEN = 0.3  # contrast over brightness; an even scene of fine texture has nothing to predict


class Inputs(TypedDict, total=False):
    """What every solver and network takes beside f and A."""

    mu: Mu
    noise: Number | None
    weight: Tensor | None
    data_weight: Tensor | None
    x0: Tensor | None
    offset: bool


class Needs(NamedTuple):
    """What the caller of `pose` wants of it."""

    #: Makes what tries values of μ, for a data term that has no noise to estimate.
    judge: Callable[[], Algorithm] | None = None
    #: It sets its steps by the noise. A μ then stands for the noise at which TV would get it.
    noise_only: bool = False
    #: It is being trained or must not wait for the device, so no slips are looked for.
    no_search: bool = False


class Posed(NamedTuple):
    problem: Problem
    choice: Choice
    #: If the readings have an offset: what was taken off them, and the operator for the rest.
    centring: tuple[Tensor, Centred] | None = None
    #: Whether the caller gave μ.
    is_given: bool = False
    corrections: tuple[str, ...] = ()
    #: The caller's image within the problem's.
    inside: tuple[slice, ...] = ()
    #: Whether a slip in a batch means that its `samples` must be posed one by one.
    is_mixed: bool = False

    @property
    def sigma(self) -> Tensor:
        """The noise, for a caller that asked for it alone."""
        assert self.choice.noise is not None
        return self.choice.noise

    def cropped(self, image: Tensor) -> Tensor:
        return cropped(image, self.inside) if self.inside else image

    def described(self, solution: Solution) -> Solution:
        """With what was found of the data."""
        choice, batch, offset = self.choice, self.problem.layout.batch, None
        if self.centring is not None:
            mean, centred = self.centring
            offset = mean - centred.mean(centred.inner(solution.image))
            offset = offset.flatten(centred.dims[0])[..., 0]
        noise, share = (
            None if x is None else x.reshape(batch) for x in (choice.noise, choice.explained)
        )
        solution = replace(solution, noise=noise, noise_model=choice.model, explained=share)
        return replace(
            solution,
            image=self.cropped(solution.image),
            offset=offset,
            corrections=self.corrections,
        )

    def samples(self) -> list[tuple[Tensor, Operator, Inputs]]:
        """The arguments for each sample alone, apart from μ and the noise."""
        return [(x.f, x.A, _inputs(self.problem, k, x)) for k, x in enumerate(self._scans())]

    def stacked(self, parts: Sequence[Tensor]) -> Tensor:
        """The samples' results as the batch's."""
        return torch.stack(list(parts)).reshape((*self.problem.layout.batch, *parts[0].shape))

    def joined(self, parts: Sequence[Solution]) -> Solution:
        def field(name: str) -> Tensor | None:
            values = [getattr(x, name) for x in parts]
            like = next((x for x in values if x is not None), None)
            return (
                like
                if like is None
                else self.stacked([0 * like if x is None else x for x in values])
            )

        names = (
            "image",
            "iterations",
            "converged",
            "objective",
            "mu",
            "noise",
            "offset",
            "explained",
        )
        words = [f"sample {k}: {x}" for k, part in enumerate(parts) for x in part.corrections]
        fields = {name: field(name) for name in names}
        return Solution(**fields, state=None, corrections=tuple(words))  # type: ignore[arg-type]

    def _scans(self) -> list[slips.Scan]:
        layout, A, weight = (
            self.problem.layout,
            self.problem.A.operator,
            self.problem.data.fidelity.weight,
        )
        f = layout.unpack_measurements(self.problem.f)
        if self.centring is not None:
            f, A = f + self.centring[0], self.centring[1].inner
        if layout.samples == 1:
            return [
                slips.Scan(
                    f,
                    A,
                    None if weight is None else weight.view(f.shape),
                    self.centring is not None,
                )
            ]
        f = f.flatten(0, len(layout.batch) - 1)
        weights = [None] * len(f) if weight is None else weight.reshape(f.shape)
        return [slips.Scan(x, A, w, self.centring is not None) for x, w in zip(f, weights)]


def pose(f: Tensor, A: OperatorLike, model: Model, needs: Needs, **inputs: Unpack[Inputs]) -> Posed:
    """A given μ is used exactly. Otherwise μ follows from the noise, as given or as estimated.

    Where the noise is estimated, the usual slips are looked for and undone.
    """
    posed = _as_given(f, A, model, needs, **inputs)
    problem, explained = posed.problem, posed.choice.explained
    if explained is None or needs.no_search or not may_wait(problem.f):
        return posed
    with torch.no_grad():
        scan = _first_slip(posed, explained)
    share = max(float(explained.min()), 0)
    found = f"the image explains {share:.0%} of the variance of held-out readings"
    if scan is None:
        if (
            (explained < _POOR) & (problem.units.contrast > _EVEN * problem.units.flat.abs())
        ).any():
            _warn(f"{found}: they are nearly all noise, or were not taken with this A")
        return posed
    if problem.layout.samples > 1 and scan.is_mended:
        return posed._replace(is_mixed=True)
    outcome = "That was undone" if scan.is_mended else "Nothing was changed"
    _warn(f"{found}. They fit far better if {', and '.join(scan.words)}. {outcome}")
    if not scan.is_mended:
        return posed
    scan = scan._replace(f=scan.following(posed._scans()[0].f))
    own: Inputs = {"mu": inputs.get("mu"), "weight": inputs.get("weight"), "x0": inputs.get("x0")}
    if scan.inside:
        own = {"mu": inputs.get("mu"), **_inputs(problem, 0, scan)}
    own.update({"data_weight": scan.weight, "offset": scan.offset})
    mended = _as_given(scan.f, scan.A, model, needs, **own)
    return mended._replace(corrections=scan.words, inside=scan.inside)


def _as_given(
    f: Tensor,
    A: OperatorLike,
    model: Model,
    needs: Needs,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    weight: Tensor | None = None,
    data_weight: Tensor | None = None,
    x0: Tensor | None = None,
    offset: bool = False,
) -> Posed:
    if mu is not None and noise is not None:
        raise ValueError(f"give mu or noise, not both: got mu={mu} and noise={noise}")
    if isinstance(mu, str) and mu != "auto":
        raise ValueError(f'mu must be a number, a tensor or "auto", got {mu!r}')
    given, centring = None if isinstance(mu, str) else mu, None
    check_mu(1.0 if given is None else given)
    if offset:
        if model.fidelity != "l2":
            raise ValueError(f'offset=True needs fidelity="l2", got {model.fidelity!r}')
        f, A, mean = without_offset(f, A, data_weight)
        centring = mean, A
    exact = is_exact(given) and not needs.noise_only
    problem = Problem(f, A, model, weight=weight, data_weight=data_weight, x0=x0, exact=exact)
    if given is not None or problem.is_empty:
        values = problem.layout.per_sample(1.0 if exact or given is None else given, "mu")
        wanted = needs.noise_only and not problem.is_empty
        sigma = noise_for_mu(least_squares_tv(problem), values) if wanted else None
        return Posed(problem, Choice(sigma, values), centring, given is not None)
    judged = _for_the_noise(problem) if needs.noise_only and noise is None else problem
    judged = judged if noise is not None or judged.x0 is None else judged.replace(x0=None)
    judged = least_squares_tv(judged) if needs.noise_only else judged
    choice = noise_and_mu(judged, noise, mu is not None, needs.judge)
    if choice.weight is not None and not needs.noise_only and problem.prior.is_pointwise:
        problem = problem.weighted(choice.weight)
    return Posed(problem, choice, centring)


def _for_the_noise(problem: Problem) -> Problem:
    """A constant phase should not bear on the estimate."""
    plain, layout = whitened(problem), problem.layout
    if not layout.complex:
        return plain
    f = layout.unpack_measurements(plain.f * mean_phase(plain).conj())
    return plain.with_data(f, plain.A.operator, None)


def _first_slip(posed: Posed, explained: Tensor) -> slips.Scan | None:
    """The first sample that has one. A batch can be taken apart only if it shares its operator."""
    problem, A = posed.problem, posed.problem.A.operator
    A = posed.centring[1].inner if posed.centring else A
    if (
        problem.f.is_complex()
        or A.traits.direct
        or A.traits.leaves_holes
        or not problem.data.fidelity.quadratic
    ):
        return None
    if problem.layout.samples > 1 and not A.shared:
        return None
    channels = "coupled" if problem.layout.joint else None
    suspected = slips.suspicions(problem.replace(x0=None), explained)
    found = (slips.mended(*pair, channels) for pair in zip(posed._scans(), suspected))
    return next((scan for scan in found if scan.slips), None)


def _inputs(problem: Problem, index: int, scan: slips.Scan) -> Inputs:
    """A sample's own maps, on the images of its scan."""
    layout = problem.layout
    weight = None if problem.weight is None else problem.weight[index, 0]
    x0 = None
    if problem.x0 is not None:
        x0 = layout.unpack(problem.x0).reshape(
            layout.samples, *layout.example.shape[len(layout.batch) :]
        )[index]
    weight, x0 = (
        None if x is None else widened(x, scan.inside, scan.A.shape) for x in (weight, x0)
    )
    return {"weight": weight, "x0": x0, "data_weight": scan.weight, "offset": scan.offset}


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=5)

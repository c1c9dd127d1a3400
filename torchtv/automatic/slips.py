"""The usual slips between a bench and its model, and whether the readings show one.

A quick look says which are worth trying. Each of those is undone in turn, and a few iterations find
the objective at one μ. That counts both the misfit and the roughness that it takes to fit, so it
shows a slip even where the image absorbs it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.automatic.choosing_mu import mu_for_noise
from torchtv.automatic.flicker import flickers, hum
from torchtv.common.tensors import divide, median
from torchtv.driver.loop import iterate
from torchtv.driver.primal_dual import RoughTV
from torchtv.operators.base import Operator
from torchtv.operators.centring import Centred
from torchtv.problem.inputs import without_offset
from torchtv.problem.model import NEUMANN_TV, Model
from torchtv.problem.problem import Problem, first_estimate, whitened

# `python -m benchmarks.noise slips` gives the margins that these leave on sound and spoiled scans.
_BETTER = 0.85  # times the objective, for a slip to count
#: A constant in a list is one more unknown among so many readings. It counts if it saves as much
#: as this many of them cost, and more than the trials' own scatter.
_READINGS, _SCATTER = 30, 0.03
_SUSPECT = 3.0  # standard deviations, which chance passes in one scan of 370
_FEWEST_IN_AIR = 30  # readings that see nothing, which then show an offset better than the image
_UNEXPLAINED = 0.3  # random patterns that are misnumbered explain next to nothing
_NEGATIVE = 0.9  # the share of the image's mass below zero, for inverted patterns
_LEVEL = 0.1  # the noise that the trials allow for, over the readings' spread
_LAGS, _ITERATIONS, _GLANCE = (1, -1, 2, -2, 3, -3), 24, 3
#: A caller always states the order of a Hadamard operator's rows, so that slip is only named.
_NAMED_ONLY = ("rows",)


class Scan(NamedTuple):
    """One sample's readings and model, after the slips so far."""

    f: Tensor
    A: Operator
    weight: Tensor | None = None
    offset: bool = False
    lag: int = 0
    #: The caller's image within A's.
    inside: tuple[slice, ...] = ()
    #: The words for each kind of slip that is undone.
    slips: tuple[tuple[str, str], ...] = ()

    def after(self, kind: str, words: str, **changes: object) -> "Scan":
        return self._replace(slips=(*self.slips, (kind, words)), **changes)  # type: ignore[arg-type]

    def may_have(self, kind: str) -> bool:
        return kind not in self.A.traits.stated and kind not in dict(self.slips)

    def following(self, given: Tensor) -> Tensor:
        """Its readings, with the gradient of those that it was made from."""
        moved = (-given if "inverted" in dict(self.slips) else given).roll(-self.lag, -1)
        return self.f + (moved - moved.detach()) if given.requires_grad else self.f

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(words for _, words in self.slips)

    @property
    def is_mended(self) -> bool:
        return bool(self.slips) and not {*_NAMED_ONLY} & {*dict(self.slips)}


def suspicions(problem: Problem, explained: Tensor) -> list[set[str]]:
    """For each sample, the slips in its readings that are worth a trial."""
    layout, traits = problem.layout, problem.A.operator.traits
    signs = {"offset": _shows_offset(problem)}
    if len(layout.measurement_shape) - len(layout.batch) == 1:  # a list, in the order of time
        signs["lag"] = explained < (_UNEXPLAINED if traits.is_random else math.inf)
        if traits.is_random and not traits.raw_patterns and signs["lag"].any():
            signs["lag"] = signs["lag"] & _shows_lag(problem).view(explained.shape)
        signs["flicker"] = flickers(problem.f)
    if traits.shows_light:
        signs["inverted"] = signs["offset"] | (problem.units.flat < 0)
    rows = torch.stack([x.flatten() for x in signs.values()], 1).tolist()
    return [{kind for kind, shows in zip(signs, row) if shows} for row in rows]


def _shows_lag(problem: Problem) -> Tensor:
    """Whether neighbours are more alike in the back-projection of shifted readings."""
    layout, f = problem.layout, problem.f - median(problem.f)[..., None]
    limit = _SUSPECT * f.abs().mean(-1, keepdim=True)  # the mean's reading would hide the others
    images = (problem.A.H(f.clamp(-limit, limit).roll(-k, -1)) for k in (0, *_LAGS))
    given, *others = (divide(layout.dot(u, u.roll(1, -1)), layout.dot(u, u)) for u in images)
    return torch.stack(others).amax(0) > given.relu() + _SUSPECT / math.sqrt(layout.pixels)


def _shows_offset(problem: Problem) -> Tensor:
    """In readings that see nothing, or as the back-projection of a constant among the slopes."""
    layout, A, flat = problem.layout, problem.A, problem.A.flat_response
    seen = layout.pack_measurements(
        A.operator.measured(layout.example).expand(layout.measurement_shape)
    )
    # A flat image can stand in for its share of the constant.
    ones = seen.to(flat.dtype)
    constant = ones - flat * divide(flat.sum(-1, True), layout.dot(flat, flat))
    is_own = layout.length(constant) > 1e-3 * layout.length(ones)
    if A.operator.traits.raw_patterns:  # their mean hides it from one step
        shows = is_own
    elif A.operator.traits.is_random:  # their readings are like noise, but for the mean's
        rest = problem.f - A(layout.zeros() + problem.units.flat)
        shows = layout.dot(rest, constant).abs() > _SUSPECT * layout.length(rest * constant)
    else:
        pattern, slopes = (
            problem.prior.grid.D(x) for x in (A.H(constant), first_estimate(problem))
        )
        typical = slopes.abs().mean((0, *layout.dims), keepdim=True)[0] * math.sqrt(math.pi / 2)
        shows = layout.dot(slopes, pattern).abs() > _SUSPECT * typical * layout.length(pattern)
    air = problem.f * ~seen
    in_air = air.sum(-1, True).abs() > _SUSPECT * layout.length(air)
    return in_air | (shows & is_own & ((air != 0).sum(-1, True) < _FEWEST_IN_AIR))


def mended(scan: Scan, suspected: set[str], channels: str | None) -> Scan:
    """With each slip undone that explains the readings decisively better, the best first."""
    judge = _Judge(scan, channels)
    while tried := [
        (judge.gain(scan, other), other) for other in _candidates(scan, suspected, judge)
    ]:
        gain, best = min(tried, key=lambda x: x[0])
        if gain >= 1:
            break
        scan, suspected = best, suspected | {"offset", "inverted"}  # the first may have hidden them
    if "inverted" in suspected and scan.may_have("inverted") and scan.A.traits.shows_light:
        image = judge.trial(scan).image
        if (-image).relu().sum() > _NEGATIVE * image.abs().sum():
            scan = scan._replace(slips=tuple(x for x in scan.slips if x[0] != "offset"))
            scan = scan.after("inverted", "the patterns were inverted (--inverted)", f=-scan.f)
    return _without_strays(scan)


def _candidates(scan: Scan, suspected: set[str], judge: "_Judge") -> Iterator[Scan]:
    if "offset" in suspected and scan.may_have("offset") and not scan.offset:
        yield scan.after("offset", "they hold a constant (offset=True, --offset)", offset=True)
    if "lag" in suspected and scan.may_have("lag"):
        lagged = [
            scan.after(
                "lag", f"they lag their patterns by {k} (--lag {k})", f=scan.f.roll(-k, -1), lag=k
            )
            for k in _LAGS
        ]
        yield from judge.promising(scan, lagged)
    if "flicker" in suspected and scan.may_have("flicker"):
        yield scan.after("flicker", "the lamp flickers", f=scan.f - hum(scan.f))
    one = scan.f.reshape(-1, *(scan.A.measurement_shape or scan.f.shape))[0]
    others = [x for x in scan.A.alternatives(one) if scan.may_have(x.kind)]
    scans = [
        scan.after(x.kind, x.words, A=x.operator, inside=x.inside or scan.inside) for x in others
    ]
    yield from judge.promising(scan, scans) if len(scans) > 2 else scans


def _without_strays(scan: Scan) -> Scan:
    """A lag leaves a few patterns with no reading. One that alone sees the mean keeps its own."""
    if not scan.lag:
        return scan
    places, count = (
        torch.arange(scan.f.shape[-1], device=scan.f.device) + scan.lag,
        scan.f.shape[-1],
    )
    flat = scan.A.flat_response(scan.A.image_like(scan.f)).square()
    keep = ((places >= 0) & (places < count)) | (flat > flat.sum() / 2)
    return scan._replace(weight=keep * (1.0 if scan.weight is None else scan.weight))


class _Trial(NamedTuple):
    objective: float
    image: Tensor
    #: The readings less the constant that was found.
    f: Tensor


class _Judge:
    """Tries models of one scan, each once, at one μ."""

    def __init__(self, scan: Scan, channels: str | None) -> None:
        self.model = Model(NEUMANN_TV.with_options(channels=channels))  # bounds may hide a slip
        self.given = scan
        self.mu: Tensor | None = None
        self.trials: dict[tuple[object, ...], _Trial] = {}

    def gain(self, scan: Scan, other: Scan) -> float:
        """Below 1 if `other` is decisively better."""
        needed = _BETTER
        if other.offset and not scan.offset:
            # One operator judges both, so that they converge alike.
            other = other._replace(f=self.trial(other).f, offset=False)
            is_list = len(scan.A.measurement_shape or ()) == 1
            needed = 1 - max(_READINGS / scan.f.numel(), _SCATTER) if is_list else needed
            needed = max(needed, _BETTER)
        return self.trial(other).objective / max(needed * self.trial(scan).objective, 1e-30)

    def promising(self, scan: Scan, others: list[Scan]) -> list[Scan]:
        """The best of many after a few iterations, if it leads."""
        best = min([scan, *others], key=lambda x: self.trial(x, _GLANCE).objective)
        return [] if best is scan else [best]

    def trial(self, scan: Scan, iterations: int = _ITERATIONS) -> _Trial:
        if (key := (scan.slips, scan.offset, iterations)) not in self.trials:
            problem, centring = self._posed(scan)
            if self.mu is None:
                given = self._posed(self.given)[0]
                spread = median((given.f - median(given.f)[..., None]).abs())[..., None]
                self.mu = mu_for_noise(given, _LEVEL * spread)
            u, f = iterate(RoughTV(iterations), problem, {"mu": self.mu}).state.image, scan.f
            if centring is not None:
                f = f - centring.mean(f - centring.inner(problem.layout.unpack(u)))
            self.trials[key] = _Trial(float(problem.objective(u, self.mu)), u, f)
        return self.trials[key]

    def _posed(self, scan: Scan) -> tuple[Problem, Centred | None]:
        f, A, centring = scan.f, scan.A, None
        if scan.offset:
            f, centring, _ = without_offset(f, A, scan.weight)
        f = f * A.measured(A.image_like(f))
        return whitened(Problem(f, centring or A, self.model, data_weight=scan.weight)), centring

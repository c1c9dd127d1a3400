"""The noise and μ from the data alone, by generalised cross-validation of TV itself.

Let r = f − Au, and t the trace of ∂r/∂f: how many measurements the image leaves unfitted. Then
‖r‖²/t² estimates how badly u would predict a measurement that it had not seen (Golub, Heath and
Wahba, 1979), and ‖r‖²/t estimates σ². Whatever A cannot explain counts as noise, model error too.

A twin problem with slightly perturbed data gives t (Girard, 1989). The two take a few iterations at
each of a rising series of μ, until the prediction gets worse.

That fails for errors that neighbours share, as the cells of a CT view share the error of square
pixels. There the two also leave out whole views and predict them, and the smaller μ counts.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.automatic.choosing_mu import least_noise, lowest_point, mu_for_noise
from torchtv.common.devices import is_plain, to_tensor
from torchtv.common.tensors import divide, white_noise
from torchtv.driver.algorithm import State
from torchtv.driver.balancing import SlopeRule
from torchtv.driver.loop import map_states
from torchtv.driver.primal_dual import FEWEST_STEPS, RoughTV
from torchtv.fidelities.squares import Squares
from torchtv.problem.data_term import DataTerm
from torchtv.problem.problem import Problem


class Effort(NamedTuple):
    stages: int
    #: By which the assumed noise falls from stage to stage, at least.
    ratio: float
    iterations: int
    #: A prediction error of this many times the least so far ends the series.
    patience: float
    #: The error is weighed by μ to this power: where it levels off, more μ only fits noise.
    mu_power: float


# These were chosen on thirteen operators and four images; `benchmarks.noise` tests on others.
QUICK, THOROUGH = Effort(8, 2.5, 4, 1.02, 0.02), Effort(11, 2.2, 5, 1.1, 0.03)
#: Times an upper bound on σ: the last stage's estimate, or at first the data's variation. Operators
#: with an exact data step start from half of that; only CT was seen to need it all.
_FIRST = 1.5
#: Where more than this share of the data is left unfitted, A is ill-conditioned, and even faint
#: noise matters. With an exact data step the series then goes on to a tenth of `least_noise`.
_UNFITTED, _DEEPER = 0.25, 0.1
#: Times a known σ: the levels that suited the most textured and the smoothest pictures.
_AROUND = 0.45, 2.9
#: Where less than this is explained, the stages' errors differ by no more than their scatter.
_PLAIN = 0.25
_FINE_RATIO = 1.6  # crosses that range in four steps


class Estimate(NamedTuple):
    #: σ per sample; 0 where the prediction never gets worse.
    noise: Tensor
    mu: Tensor
    #: The share of the variance of held-out measurements that the best stage predicts.
    explained: Tensor
    #: The iterates of the best stage for the solve to go on from, or None.
    state: State


class Hints(NamedTuple):
    """What other evidence says of the noise, per sample."""

    #: σ, or 0. The series stays around it.
    sigma: Tensor
    #: Whether that is sure enough for Stein's estimate of the error, ‖r‖² − 2σ²t + a constant.
    sure: Tensor
    #: Each measurement's variance over σ², by which it counts in t.
    variances: Tensor


class _Stage(NamedTuple):
    #: The noise for which `mu_for_noise` gives this stage's μ.
    level: Tensor
    #: The error of each kind of prediction, along dimension 0.
    errors: Tensor
    sigma: Tensor
    #: t over the number of measurements.
    unfitted: Tensor
    explained: Tensor
    #: That of the stage with the least error so far.
    state: State


def cross_validate(problem: Problem, effort: Effort, hints: Hints | None = None) -> Estimate:
    """Gradients follow the result's units, but not the choice."""
    unit = least_noise(problem)
    with torch.no_grad():
        rows = []
        for *row, state in _stages(problem, effort, hints):  # noqa: B007
            rows.append(row)
        levels, errors, sigmas, unfitted, explained = map(torch.stack, zip(*rows))
        levels, sigmas, unfitted = (
            x[:, None].expand_as(errors) for x in (levels, sigmas, unfitted)
        )
        best = errors.argmin(0, keepdim=True)
        noisy = best[0] < errors.isfinite().sum(0) - 1
        noisy = noisy if hints is None else noisy | (hints.sigma > 0)
        # After so few iterations, the part of the image that fits the data lags behind μ.
        behind = 2 / effort.iterations * (1 - unfitted.gather(0, best)[0].clamp_max(1))
        level = lowest_point(levels.log(), errors).exp() * effort.ratio**behind
        sigma = sigmas.gather(0, best)[0]
        if hints is None and problem.A.operator.traits.is_random:
            # What no stage predicts may be noise, and the less they do, the more of it is.
            share = (1 - explained.amax(0) / _PLAIN).relu()
            unexplained = _spread(problem) * (1 - explained.amax(0)).sqrt()
            level, sigma = (x.lerp(x.maximum(unexplained), share) for x in (level, sigma))
        level, sigma = (torch.where(noisy, x / unit, 0).amax(0) for x in (level, sigma))
    if state is not None and state.q is not None:  # the solve's B leaves no readouts out
        state = RoughTV(1).resume(problem, state)
    return Estimate(sigma * unit, mu_for_noise(problem, level * unit), explained.amax(0), state)


def _stages(problem: Problem, effort: Effort, hints: Hints | None) -> Iterator[_Stage]:
    """Stages after a sample's own end have an infinite error, so that its batch has no effect."""
    layout, epsilon = problem.layout, least_noise(problem)
    seen, spare = _noisy_entries(problem), problem.A.operator.spare_readouts(problem.layout.example)
    if hints is not None:  # a count of zero is as noisy as its variance says
        seen = seen | (hints.sure & (problem.f < problem.f.amax(-1, True)))
    fitted = seen
    if spare is not None:
        fitted = seen & layout.pack_measurements(~spare.expand(problem.layout.measurement_shape))
    probe = white_noise(problem.f.shape[-1:], problem.f).sgn() * fitted
    probe = probe if hints is None else probe * hints.variances.sqrt()
    count = layout.dot(probe, probe)
    A = problem.A if spare is None else problem.A.ignoring(spare)
    terms = [DataTerm(A, Squares(f, None)) for f in (problem.f, problem.f + epsilon * probe)]
    pair, solver = (
        [problem.replace(A=A, f=x.f, data=x) for x in terms],
        RoughTV(1),
    )

    def misfit(one: Problem, u: Tensor) -> Tensor:
        return (one.f - one.A(u)) * seen / epsilon

    variation = problem.layout.length(misfit(problem, layout.zeros() + problem.units.flat))
    centred = (
        problem.f - divide((problem.f * fitted).sum(-1, True), fitted.sum(-1, True))
    ) * fitted
    variance = divide(layout.length(centred / epsilon).square(), fitted.sum(-1, True))
    exact = terms[0].exact_step is not None
    level = epsilon * (_FIRST / (1 + exact) * divide(variation, count.sqrt())).clamp_min(1)
    if hints is not None:
        level = torch.where(hints.sigma > 0, _AROUND[1] * hints.sigma, level)
    states: list[State] = [solver.init(pair[0])] * 2
    best = None
    lowest, ended = torch.full_like(level, torch.inf), torch.zeros_like(level, dtype=torch.bool)
    for _ in range(effort.stages):
        mu = mu_for_noise(problem, level)
        tau = to_tensor(SlopeRule(pair[0], mu)(states[0].image), mu)
        stages = solver.fused_step(pair[0], mu, tau, FEWEST_STEPS)
        for _ in range(effort.iterations + (not exact)):
            for k, one in enumerate(pair):  # in turn, so that fewer iterates are held at once
                states[k] = stages.run(one, states[k])
        r, perturbed = (misfit(one, x.image + x.step) for one, x in zip(pair, states))
        size, trace = layout.dot(r * fitted, r), layout.dot(perturbed - r, probe)
        kinds = [size / trace.square() * (epsilon / level) ** effort.mu_power]
        if hints is not None:
            risk = size + 2 * (hints.sigma / epsilon).square() * (count - trace)
            kinds[0] = risk.where(hints.sure, kinds[0])
        if spare is not None:
            kinds.append(layout.dot(r * ~fitted, r))
        errors = torch.stack(kinds)  # one is zero if it had nothing to predict
        errors = errors.masked_fill(ended | ~(trace > 0) | (errors == 0), torch.inf)
        sigma, unfitted = epsilon * divide(size, trace).sqrt(), divide(trace, count)
        missed = divide(size * count, trace.square() * variance)
        explained = (1 - missed).masked_fill((variance > 0) & (ended | ~(trace > 0)), 0)
        if not exact or A.operator.traits.is_random:  # other solves are too short to gain by it
            best = _either((errors < lowest).all(0), states[0], best)
        yield _Stage(level, errors, sigma, unfitted, explained.clamp_min(0), best)

        floor = torch.where(unfitted > _UNFITTED, _DEEPER * epsilon, epsilon) if exact else epsilon
        floor = floor if hints is None else floor.maximum(_AROUND[0] * hints.sigma)
        ended = ended | (errors > effort.patience * lowest).any(0) | (level <= floor)
        lowest = lowest.minimum(errors)
        if is_plain(level) and ended.all():
            return
        nearest = level / effort.ratio
        level = (_FIRST * sigma).clamp(nearest / effort.ratio, nearest)
        if hints is not None:
            level = level.where(hints.sigma == 0, nearest * (effort.ratio / _FINE_RATIO))
        level = level.maximum(floor)


def _either(is_better: Tensor, new: State, old: State | None) -> State:
    if old is None or (is_plain(is_better) and is_better.all()):
        return new
    if is_plain(is_better) and not is_better.any():
        return old
    return map_states(partial(torch.where, is_better), new, old)


def _spread(problem: Problem) -> Tensor:
    """The root mean square of what the best flat image leaves of the readings."""
    seen = _noisy_entries(problem)
    rest = (problem.f - problem.A(problem.layout.zeros() + problem.units.flat)) * seen
    return divide(problem.layout.length(rest), seen.sum(-1, True).sqrt())


def _noisy_entries(problem: Problem) -> Tensor:
    """What is not measured holds no noise, and neither does what is clipped or blanked."""
    f, measured = problem.f, problem.A.operator.measured(problem.layout.example)
    seen = problem.layout.pack_measurements(measured.expand(problem.layout.measurement_shape)) & (
        f != 0
    )
    return seen if f.is_complex() else seen & (f > f.amin(-1, True)) & (f < f.amax(-1, True))

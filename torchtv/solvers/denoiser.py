"""Denoising to a tolerance. It is a single prox, so a prior can take its own accelerated steps."""

from functools import partial
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchtv.common.autograd import with_gradient
from torchtv.common.shortcuts import stands_in_for
from torchtv.common.tensors import is_concrete, is_tracked
from torchtv.driver.algorithm import Algorithm, Run, Stages, every
from torchtv.driver.running import RunOptions, image_of, run
from torchtv.driver.stopping import optimality
from torchtv.problem.problem import Problem

_STEPS = 24  # in an iteration; on a small image they cost about as much as its review
#: With this it ends at least as near the minimiser as `PrimalDual` does, on photographs and a
#: phantom, from μσ = 0.15 to 1.6.
_GAP_WEIGHT = 25.0
_COMPILED_STEPS = 2  # in a graph, which takes long to build
_SLACK = 10  # the edges of an inexact minimiser are far less exact than `tol`, so gradients may be
_REFUSAL = "denoise has no second derivatives; pass tol=0 and max_iter to differentiate its steps"


class DenoiserState(NamedTuple):
    image: Tensor
    x: Tensor  # u, with any further unknowns of the prior
    lam: Tensor
    done: Tensor  # the steps so far


class Denoiser(Algorithm):
    """The prox of (prior + bounds)/μ at f."""

    self_contained = True
    reviews = every(1, first=2)

    @staticmethod
    def suits(problem: Problem) -> bool:
        least_squares = problem.data.is_plain and problem.data.fidelity.quadratic
        has_steps = problem.prior.denoising_steps is not None
        return problem.A.operator.traits.is_identity and has_steps and least_squares

    def init(self, problem: Problem) -> DenoiserState:
        u = problem.data.back_projection if problem.x0 is None else problem.x0
        prior, done = problem.prior, problem.layout.per_sample(0.0, "")
        return DenoiserState(u, prior.unknowns(u), prior.zero_field(u), done)

    def step(
        self, problem: Problem, state: DenoiserState, mu: Tensor, steps: int = _STEPS
    ) -> DenoiserState:
        x, lam = problem.prior.denoising_steps(problem, state, mu, steps)
        u, bounds = problem.prior.image(x), problem.bounds  # over-relaxed steps may leave them
        return DenoiserState(u if bounds is None else u.clamp(*bounds), x, lam, state.done + steps)

    def change(self, problem: Problem, state: DenoiserState, run: Run) -> Tensor:
        """The error falls as 1/k², so at most k/2 times the last iteration's move remains."""
        move = state.x - run.previous.x
        move = move.abs().sum(0) if problem.prior.has_unknowns else move  # they may lag
        return optimality(
            problem, run.settings["mu"], run.iteration, state.x, state.lam, move, 0.5, _GAP_WEIGHT
        )

    def resume(self, problem: Problem, state: DenoiserState) -> DenoiserState:
        """The late steps are too short to follow other data."""
        return state._replace(done=torch.zeros_like(state.done))

    @stands_in_for(step)
    def fused_step(self, problem: Problem, mu: Tensor) -> Stages | None:
        parts = [partial(self.step, steps=_COMPILED_STEPS)] * (_STEPS // _COMPILED_STEPS)
        return Stages(parts, {"mu": mu}) if problem.mode.is_compiled else None


def denoised(
    solver: Algorithm, problem: Problem, mu: Tensor, **options: Unpack[RunOptions]
) -> Tensor:
    """The image for `Identity`, differentiated at the minimiser if the prior knows how."""
    layout, prior = problem.layout, problem.prior
    wanted = is_tracked(problem.f, mu, prior.weight) and is_concrete(problem.f)
    known = prior.denoising_gradients is not None and Denoiser.suits(problem)
    if not (wanted and known and solver.tol > 0) or problem.is_empty:
        return image_of(solver, problem, mu, **options)
    with torch.no_grad():
        state = run(solver, problem, mu, **options)[0].state
    f = layout.pack(layout.unpack_measurements(problem.f))
    radius, lam = (1 if prior.weight is None else prior.weight) / mu, state.lam / mu.detach()

    def pull_back(g: Tensor) -> tuple[Tensor, Tensor]:
        effort = _SLACK * solver.tol, solver.max_iter
        return prior.denoising_gradients(g, radius, state.image, lam, problem.bounds, *effort)

    return layout.unpack(with_gradient(state.image, (f, radius), pull_back, _REFUSAL))

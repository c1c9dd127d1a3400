"""Differentiate a solver's fixed point instead of its iterations."""

import warnings
from collections.abc import Callable
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torchtv._checks import all_finite
from torchtv._tensors import as_float, full_precision, is_concrete
from torchtv.driver.algorithm import map_states
from torchtv.driver.loop import divergence
from torchtv.driver.policies import State
from torchtv.driver.solution import ConvergenceWarning
from torchtv.driver.solver import Number, Solver
from torchtv.learn.unrolled import check_differentiable
from torchtv.problem.problem import Problem

_CHECK_EVERY = 10


class Implicit(nn.Module):
    """Solve to tolerance, with a backward pass whose memory does not grow with the iterations.

    At a fixed point s = T(s, θ) of the solver's step, a loss with gradient g has
    ∂L/∂θ = (∂T/∂θ)ᵀv, where v = g + (∂T/∂s)ᵀv. The backward pass iterates that equation with the
    solver's `tol` and `max_iter`. θ is whatever requires a gradient: `f`, `mu`, `weight` and
    the operator's parameters. `layer(f, A)` maps `(..., m)` to `(..., H, W)`.

    >>> A = operators.PartialDCT((16, 16), ratio=0.5)
    >>> x, mu = torchtv.phantom(16), torch.tensor(30.0, requires_grad=True)
    >>> (torchtv.Implicit(torchtv.ADMM())(A(x), A, mu=mu) - x).square().sum().backward()
    >>> bool(mu.grad < 0)  # the data is exact, so more weight on it helps
    True
    """

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        check_differentiable(solver, "Implicit")
        self.solver = solver

    def forward(
        self, f: Tensor, A: Any, *, mu: Number | None = None, weight: Tensor | None = None
    ) -> Tensor:
        """Reconstruct. `mu` replaces the solver's μ, and `weight` is a TV weight per pixel."""
        solver = self.solver
        with torch.no_grad():
            solution = solver.solve(f, A, mu=mu, weight=weight)
        if solution.state is None or not torch.is_grad_enabled():
            return solution.image
        fixed, beta = solution.state
        assert beta is not None
        with full_precision(as_float(f, "f")):
            problem = solver.problem(f, A, mu, weight)
            problem.at_fixed_point = True
            settings = solver.step_sizes.resumed(
                solver.step_sizes.first(problem, solver.tol > 0), beta
            )

            def step(state: State) -> list[Tensor]:
                return _tensors(solver.step(problem, state, **settings))

            image = _FixedPoint.apply((solver, problem, step, fixed), *step(fixed))
        return problem.layout.unpack(image)


def _tensors(state: State) -> list[Tensor]:
    tensors: list[Tensor] = []
    map_states(tensors.append, state)
    return tensors


class _FixedPoint(torch.autograd.Function):
    """Takes T(s, θ) and returns the image of s; its backward pass turns g into v."""

    @staticmethod
    def forward(ctx: Any, context: tuple[Solver, Problem, Callable, State], *_: Tensor) -> Tensor:
        ctx.context = context
        return context[-1].image.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        solver, problem, step, fixed = ctx.context
        with torch.enable_grad(), full_precision(gradient):
            state = map_states(lambda x: x.detach().requires_grad_(), fixed)
            inputs, outputs = _tensors(state), step(state)
        # Summed as a series, v = Σ Jᵀᵏ g; the image is the state's first entry.
        terms = [gradient, *map(torch.zeros_like, inputs[1:])]
        totals = [term.clone() for term in terms]
        live = [output.requires_grad for output in outputs]  # a copy of a setting may not be
        outputs = list(compress(outputs, live))
        for iteration in range(1, solver.max_iter + 1):
            pulled = torch.autograd.grad(
                outputs, inputs, list(compress(terms, live)), retain_graph=True, allow_unused=True
            )
            terms = [torch.zeros_like(x) if t is None else t for t, x in zip(pulled, inputs)]
            for total, term in zip(totals, terms):
                total += term
            if solver.tol > 0 and iteration % _CHECK_EVERY == 0:
                large = [
                    problem.length(t) > solver.tol * problem.length(v)
                    for t, v in zip(terms, totals)
                ]
                active = torch.stack(large).any(0)
                if not active.any():
                    break
                terms = [term * active for term in terms]
        else:
            if solver.tol > 0:
                warnings.warn(
                    f"Implicit's backward pass stopped at max_iter={solver.max_iter} before it met "
                    f"tol={solver.tol:g}; raise the solver's max_iter or tol",
                    ConvergenceWarning,
                    stacklevel=2,
                )
        # A gradient that arrives infinite is a loss scaler's probe, and is passed on.
        if is_concrete(gradient) and all_finite(gradient) and not all(map(all_finite, totals)):
            raise divergence(solver)
        return (None, *totals)

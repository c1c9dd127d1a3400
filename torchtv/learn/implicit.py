"""Differentiate a solver's fixed point instead of its iterations."""

import warnings
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtv.common.autograd import with_gradient
from torchtv.common.checks import all_finite
from torchtv.common.devices import may_wait
from torchtv.common.internals import is_under_func
from torchtv.driver.loop import (
    Run,
    Stages,
    State,
    divergence,
    first_settings,
    map_states,
    scheduled,
    stages_of,
)
from torchtv.driver.running import image_of, returned, run
from torchtv.driver.solution import ConvergenceWarning
from torchtv.driver.solver import Number, Solver
from torchtv.learn.anderson import fixed_point
from torchtv.learn.unrolled import check_differentiable
from torchtv.problem.inputs import one_call
from torchtv.problem.problem import Problem

#: The step's derivative at an inexact fixed point is far less exact than `tol`, so v may be too.
_SLACK = 10
_REFUSAL = (
    "Implicit has no second derivatives; differentiate the iterations instead, "
    "with Unrolled or by calling the solver itself"
)


class Implicit(nn.Module):
    """Solve to tolerance, with a backward pass whose memory does not grow with the iterations.

    At a fixed point s = T(s, θ) of the solver's step, a loss with gradient g has
    ∂L/∂θ = (∂T/∂θ)ᵀv, where v = g + (∂T/∂s)ᵀv. The backward pass solves that by Anderson's method,
    with the solver's `tol` and `max_iter`. θ is whatever requires a gradient: `f`, `mu`, the
    weights, and the parameters of the operator and the regulariser. There are no second
    derivatives. `layer(f, A)` maps `(..., m)` to `(..., H, W)`.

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
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        noise: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """Reconstruct, with the arguments of a solver. The minimiser has no gradient for `x0`."""
        solver = self.solver
        if isinstance(f, Tensor) and is_under_func(f):
            raise RuntimeError(
                "Implicit does not work under torch.func; use backward() or torch.autograd.grad, "
                "or Unrolled in its place"
            )
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            eager = torch.compiler.disable(
                Implicit.forward, reason="use Unrolled for a whole graph"
            )
            return eager(
                self, f, A, mu=mu, noise=noise, weight=weight, data_weight=data_weight, x0=x0
            )
        with one_call(f):
            with torch.no_grad():
                problem, values = solver.problem(
                    f, A, mu, noise, weight=weight, data_weight=data_weight, x0=x0
                )
                if problem.is_empty:
                    return image_of(solver, problem, values)
                fixed, last = run(solver, problem, values)[0][:2]
            if not torch.is_grad_enabled():
                return returned(problem, fixed.image)
            problem, values = solver.problem(
                f, A, mu, noise, weight=weight, data_weight=data_weight, x0=None
            )
            problem.at_fixed_point, problem.steps = True, None if solver.tol else solver.max_iter
            # The step is the one with which a warm start would go on.
            settings = first_settings(solver, problem, values)
            again = Run(scheduled(problem, settings, solver.max_iter - 1), resumed=last)
            again.adapted = solver.adapt(problem, fixed, again)
            stages = stages_of(solver, problem, again.arguments())
            outputs = _tensors(stages.run(problem, fixed))
        adjoint = _Adjoint(solver, problem, stages, fixed)
        return returned(problem, with_gradient(fixed.image, outputs, adjoint.solve, _REFUSAL))


def _tensors(state: State) -> list[Tensor]:
    return [x for x in state if isinstance(x, Tensor)]


class _Adjoint(NamedTuple):
    solver: Solver
    problem: Problem
    stages: Stages
    fixed: State

    def solve(self, gradient: Tensor) -> list[Tensor]:
        """The v with v = g + (∂T/∂s)ᵀv, where g is the gradient of the state's first entry."""
        tol, max_iter = self.solver.tol, self.solver.max_iter
        # A state's per-sample numbers are copies of settings. Nothing in v depends on their part.
        step, parts = self._transposed(gradient, with_numbers=False)
        if tol == 0:
            for _ in range(max_iter - 1):
                parts = step(parts)
        else:
            parts, converged = fixed_point(step, parts, gradient.ndim, _SLACK * tol, max_iter)
            if not converged:
                warnings.warn(
                    f"Implicit's backward pass stopped at max_iter={max_iter} before it met "
                    f"tol={tol:g}; raise the solver's max_iter or tol",
                    ConvergenceWarning,
                    stacklevel=2,
                )
        parts = self._transposed(gradient, with_numbers=True)[0](parts)
        # A gradient that arrives infinite is a loss scaler's probe, and is passed on.
        if may_wait(gradient) and all_finite(gradient) and not all(map(all_finite, parts)):
            divergence(self.solver)()
        return parts

    def _transposed(
        self, gradient: Tensor, with_numbers: bool
    ) -> tuple[Callable[..., Any], list[Tensor]]:
        """The map v ↦ g + (∂T/∂s)ᵀv, and g."""
        number = self.problem.layout.scalar_shape

        def leaf(x: Tensor) -> Tensor:
            return x.detach().requires_grad_(
                (x.is_floating_point() or x.is_complex())
                and (with_numbers or x.shape != number or x is self.fixed[0])
            )

        with torch.enable_grad():
            state = map_states(leaf, self.fixed)
            parts, arguments = self.stages
            fixed = {name: x.detach() for name, x in arguments.items()}
            outputs = _tensors(Stages(parts, fixed).run(self.problem, state))
        inputs, live = _tensors(state), [output.requires_grad for output in outputs]
        wanted = [index for index, x in enumerate(inputs) if x.requires_grad]
        start = [gradient, *map(torch.zeros_like, inputs[1:])]

        def step(parts: list[Tensor]) -> list[Tensor]:
            pulled = torch.autograd.grad(
                list(compress(outputs, live)),
                [inputs[index] for index in wanted],
                list(compress(parts, live)),
                retain_graph=True,
                allow_unused=True,
            )
            parts = list(start)
            for index, x in zip(wanted, pulled):
                if x is not None:
                    parts[index] = x if index else x + gradient
            return parts

        return step, start

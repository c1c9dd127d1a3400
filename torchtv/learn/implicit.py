"""Differentiate a solver's fixed point instead of its iterations."""

import warnings
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtv._checks import all_finite
from torchtv._final import final
from torchtv._tensors import full_precision, is_concrete
from torchtv.driver.algorithm import Step, map_states
from torchtv.driver.loop import divergence
from torchtv.driver.policies import Settings, State
from torchtv.driver.solution import ConvergenceWarning
from torchtv.driver.solver import Number, Solver
from torchtv.learn.anderson import fixed_point
from torchtv.learn.unrolled import check_differentiable
from torchtv.problem.inputs import solving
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
    with the solver's `tol` and `max_iter`. θ is whatever requires a gradient: `f`, `mu`, `weight`
    and the operator's parameters. There are no second derivatives.
    `layer(f, A)` maps `(..., m)` to `(..., H, W)`.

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
        weight: Tensor | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """Reconstruct, with the arguments of a solver. The minimiser has no gradient for `x0`."""
        solver = self.solver
        with torch.no_grad():
            solution = solver.solve(f, A, mu=mu, weight=weight, x0=x0)
        if solution.state is None or not torch.is_grad_enabled():
            return solution.image
        fixed, beta = solution.state
        assert beta is not None
        with solving(f):
            problem = solver.problem(f, A, mu, weight)
            problem.at_fixed_point = True
            settings = solver.step_sizes.resumed(
                solver.step_sizes.first(problem, solver.tol > 0), beta
            )

            outputs = _tensors(solver.step(problem, fixed, **settings))
            image = _FixedPoint.apply(_Adjoint(solver, problem, settings, fixed), *outputs)
        return problem.layout.unpack(image)


def _tensors(state: State) -> list[Tensor]:
    return [x for x in state if x is not None]


class _Adjoint(NamedTuple):
    solver: Solver
    problem: Problem
    settings: Settings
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
        return self._transposed(gradient, with_numbers=True)[0](parts)

    def _transposed(self, gradient: Tensor, with_numbers: bool) -> tuple[Step, list[Tensor]]:
        """The map v ↦ g + (∂T/∂s)ᵀv, and g."""
        number = self.problem.mu.shape

        def leaf(x: Tensor) -> Tensor:
            return x.detach().requires_grad_(
                with_numbers or x.shape != number or x is self.fixed[0]
            )

        with torch.enable_grad(), full_precision(gradient):
            state = map_states(leaf, self.fixed)
            settings = {name: x.detach() for name, x in self.settings.items()}
            outputs = _tensors(self.solver.step(self.problem, state, **settings))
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


class _FixedPoint(torch.autograd.Function):
    """Takes T(s, θ) and returns the image of s; its backward pass turns g into v."""

    @staticmethod
    def forward(ctx: Any, adjoint: _Adjoint, *outputs: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        ctx.save_for_backward(*outputs)
        return adjoint.fixed.image.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad(), solving(gradient):
            parts = ctx.adjoint.solve(gradient)
        # A gradient that arrives infinite is a loss scaler's probe, and is passed on.
        if is_concrete(gradient) and all_finite(gradient) and not all(map(all_finite, parts)):
            raise divergence(ctx.adjoint.solver)
        return None, *(final(x, _REFUSAL, gradient, *ctx.saved_tensors) for x in parts)

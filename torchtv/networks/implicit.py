"""Differentiate a solver's fixed point instead of its iterations."""

import warnings
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtv.automatic.posing import Inputs, Posed
from torchtv.common.autograd import with_gradient
from torchtv.common.checks import all_finite
from torchtv.common.devices import may_wait
from torchtv.common.internals import is_under_func
from torchtv.driver.algorithm import Run, Stages, State
from torchtv.driver.anchoring import anchored
from torchtv.driver.loop import divergence, first_settings, map_states, scheduled, stages_of
from torchtv.driver.running import run
from torchtv.driver.solution import ConvergenceWarning
from torchtv.networks.anderson import fixed_point
from torchtv.networks.base import Carried, Channels, Network, Plan
from torchtv.networks.unrolled import check_differentiable, solver_model
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.model import Bounds
from torchtv.problem.problem import Problem
from torchtv.solvers.base import Solver

#: The step's derivative at an inexact fixed point is far less exact than `tol`, so v may be too.
_SLACK = 10
_REFUSAL = (
    "Implicit has no second derivatives; differentiate the iterations instead, "
    "with Unrolled or by calling the solver itself"
)


class Implicit(Network):
    """Solve to tolerance, with a backward pass whose memory does not grow with the iterations.

    At a fixed point s = T(s, θ) of the solver's step, a loss with gradient g has
    ∂L/∂θ = (∂T/∂θ)ᵀv, where v = g + (∂T/∂s)ᵀv. The backward pass solves that by Anderson's method,
    with the solver's `tol` and `max_iter`. θ is whatever requires a gradient: `f`, `mu`, the
    weights, and the parameters of the operator and the regulariser. There are no second
    derivatives. `layer(f, A)` maps `(..., m)` to `(..., H, W)`, and has no gradient for `x0`.

    >>> A = operators.PartialDCT((16, 16), ratio=0.5)
    >>> x, mu = torchtv.phantom(16), torch.tensor(30.0, requires_grad=True)
    >>> (torchtv.Implicit(torchtv.ADMM())(A(x), A, mu=mu) - x).square().sum().backward()
    >>> bool(mu.grad < 0)  # the data is exact, so more weight on it helps
    True
    """

    _autocasts = False

    def __init__(self, solver: Solver) -> None:
        super().__init__(1, checkpoint=False)
        check_differentiable(solver, "Implicit")
        self.solver = solver

    @property
    def takes_noise(self) -> bool:
        return self.solver.takes_noise

    def _images(self, f: Tensor, *arguments: Any, **options: Any) -> list[Tensor]:
        if isinstance(f, Tensor) and is_under_func(f):
            raise RuntimeError(
                "Implicit does not work under torch.func; use backward() or torch.autograd.grad, "
                "or Unrolled in its place"
            )
        images = Network._images
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            images = torch.compiler.disable(images, reason="use Unrolled for a whole graph")
        return images(self, f, *arguments, **options)

    def _pose(
        self, f: Tensor, A: OperatorLike, bounds: Bounds | None, channels: Channels, inputs: Inputs
    ) -> Posed:
        model = solver_model(self.solver, bounds, channels)
        self.solver._check_model(model, None)
        return self.solver._for(inputs.get("mu"))._pose(f, A, model, self._is_training, **inputs)

    def _plan(self, posed: Posed) -> Plan:
        problem, mu = posed.problem, posed.choice.mu
        solver = self.solver._for(mu if posed.is_given else None)
        with torch.no_grad():  # on a copy, so that what the problem derives later has gradients
            fixed, last = run(solver, problem.chunk(), mu.detach())[0][:2]

        def layer(_: int, carried: Carried) -> Carried:
            # The step is the one with which a warm start would go on.
            at = problem.in_mode(at_fixed_point=True, steps=None if solver.tol else solver.max_iter)
            at = anchored(solver, at)
            settings = scheduled(at, first_settings(solver, at, mu), solver.max_iter - 1)
            again = Run(settings, resumed=last)
            again.adapted = solver.adapt(at, fixed, again)
            stages = stages_of(solver, at, again.arguments())
            outputs, adjoint = _tensors(stages.run(at, fixed)), _Adjoint(solver, at, stages, fixed)
            return (with_gradient(fixed.image, outputs, adjoint.solve, _REFUSAL),)

        return Plan((fixed.image,), layer if torch.is_grad_enabled() else lambda _, x: x)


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

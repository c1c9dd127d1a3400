"""A fixed number of a solver's steps, as a network."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchtv._checks import check_choice, check_count, report_unless_finite
from torchtv._tensors import pad_dims
from torchtv.driver.algorithm import first_state
from torchtv.driver.loop import divergence
from torchtv.driver.policies import Settings, State
from torchtv.driver.running import returned
from torchtv.driver.solver import Number, Solver
from torchtv.kernels.grid import without_wrap
from torchtv.learn import base_values
from torchtv.problem.inputs import solving
from torchtv.problem.problem import Problem

# Bounds on each log-gain, which keep the parameters positive and finite in float32.
_LOG_LIMIT, _LOG_LIMITS = 12.0, {"tau": 3.0, "rho": 6.0}
_LONGEST_STEP = 0.9995  # of 2/‖A‖², where the sigmoid must start from a finite logit
_SHRINKAGE_HINT = (
    "shrinkage is called as shrinkage(v, threshold) on differences of shape {}, and must return "
    "that shape; for a denoiser of images, use torchtv.PlugAndPlay(denoiser)"
)


def check_differentiable(solver: Any, wrapper: str) -> None:
    if not isinstance(solver, Solver) or not solver.trainable:
        raise TypeError(
            f"{wrapper} takes FTVCS, IADM, ADMM or your own Solver, got {type(solver).__name__}"
        )


class Unrolled(nn.Module):
    """`layers` steps of FTVCS, IADM or ADMM with trainable parameters: `(..., m)` to `(..., H, W)`.

    Layer k uses μₖ = μ · exp(gₖ), and likewise β and τ (for ADMM, ρ), where μ is the solver's
    value and the log-gains g start at zero. So the parameters stay positive, `tau=None` stays
    relative to ‖A‖², and the untrained network equals the solver with `tol=0, max_iter=layers`.

    Args:
        solver: gives the step, the model and the starting values.
        layers: the depth.
        shared: use one gain per parameter for all layers.
        train: the parameters to train, such as `("mu", "beta")`; all by default.
        shrinkage: your own module, or a list with one per layer. It is called as
            `shrinkage(v, threshold)` and returns the shape of v. v holds the differences down and
            across, `(N, 2, H, W)`, with a sample for each leading index of f. Coupled channels
            and complex parts make that `(N, 2 · planes, H, W)`, and volumes `(N, 3, D, H, W)`.
            `threshold` is `(N, 1, 1, 1)`, or `(N, 1, H, W)` with a `weight`. For a denoiser of
            images, use `PlugAndPlay`.
        stable: keep every τ below 2/‖A‖², as (2/‖A‖²) · sigmoid(g + constant). Free values of τ
            fit the training operator better, but can blow up on another.
        checkpoint: recompute in the backward pass, so that memory grows as √layers.

    >>> net = torchtv.Unrolled(torchtv.IADM(), layers=5)
    >>> A = operators.PartialDCT((32, 32))
    >>> x = torchtv.phantom(32)
    >>> (net(A(x), A) - x).square().mean().backward()
    >>> net.log_gain["mu"].grad.shape
    torch.Size([5])
    """

    stable = False

    def __init__(
        self,
        solver: Solver,
        layers: int = 10,
        *,
        shared: bool = False,
        train: Sequence[str] | None = None,
        shrinkage: nn.Module | Sequence[nn.Module] | None = None,
        stable: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        check_differentiable(solver, "Unrolled")
        check_count(layers, "layers")
        names = solver.trainable if train is None else [train] if isinstance(train, str) else train
        for name in names:
            check_choice(name, "each name in train", solver.trainable)
        self.solver, self.layers, self.shared, self.checkpoint = solver, layers, shared, checkpoint
        self.stable = stable
        self.trained = tuple(name for name in solver.trainable if name in names)
        self.log_gain = nn.ParameterDict()
        for name in self.trained:
            self.log_gain[name] = nn.Parameter(torch.zeros(1 if shared else layers))
        if isinstance(shrinkage, Sequence | nn.ModuleList):
            shrinkage = nn.ModuleList(shrinkage)
            if len(shrinkage) != layers:
                raise ValueError(f"shrinkage must list {layers} modules, got {len(shrinkage)}")
        self.shrinkage = shrinkage

    def forward(
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """Reconstruct. The options are those of the solver's `solve`."""
        return self._images(f, A, mu, weight, data_weight, x0, every_layer=False)[-1]

    def iterates(
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """Every layer's image, `(layers, ..., H, W)`, for deep supervision."""
        return torch.stack(self._images(f, A, mu, weight, data_weight, x0, every_layer=True))

    def schedule(self, f: Tensor, A: Any) -> dict[str, Tensor]:
        """The parameters that the layers use on this problem, each `(layers, *batch)`."""
        problem, mu = self.solver.problem(f, A, None, None, None, None)
        shape = (self.layers, *problem.layout.batch)
        return {name: x.reshape(shape) for name, x in self._settings(problem, mu).items()}

    def _settings(self, problem: Problem, mu: Tensor) -> Settings:
        """Those of all layers at once, with the layers first."""
        sizes = self.solver.step_sizes
        rows = [sizes.first(problem, mu, to_tolerance=False)]
        for k in range(self.layers):
            rows.append(sizes.scheduled(rows[-1], k, self.layers))
        settings = {name: torch.stack([row[name] for row in rows[1:]]) for name in rows[0]}
        if not self.trained:
            return settings
        limits = _LOG_LIMITS | ({"tau": _LOG_LIMIT} if self.stable else {})
        bounds = [limits.get(name, _LOG_LIMIT) for name in self.trained]
        limited = [self.log_gain[name].clamp(-x, x) for name, x in zip(self.trained, bounds)]
        # One stack gives every gain a gradient, even one that this problem leaves unused.
        gains = pad_dims(torch.stack(limited).to(mu.dtype).exp(), mu.ndim)
        for name, gain in zip(self.trained, gains.unbind()):
            if name == "tau" and self.stable:
                limit = 2 / problem.data.lipschitz
                share = (settings[name] / limit).clamp_max(_LONGEST_STEP)
                settings[name] = limit * share * gain / (1 - share + share * gain)
            else:
                settings[name] = settings[name] * gain
        return settings

    def _images(self, f: Tensor, *inputs: Any, every_layer: bool) -> list[Tensor]:
        with solving(f):
            problem, mu = self.solver.problem(f, *inputs)
            if problem.is_empty:
                return [problem.layout.unpack(problem.data.back_projection)] * self.layers
            problem.warn_if_blind_to_mean()
            stacks = self.solver.coefficients(problem, self._settings(problem, mu))
            settings = [
                dict(zip(stacks, row)) for row in zip(*[x.unbind() for x in stacks.values()])
            ]
            state = first_state(self.solver, problem)
            problems = [self._with_shrinkage(problem, k) for k in range(self.layers)]

            def advance(state: State, first: int, last: int) -> tuple[State, list[Tensor]]:
                kept = []
                for k in range(first, last):
                    state = self.solver.step(problems[k], state, **settings[k])
                    if every_layer or k == self.layers - 1:
                        kept.append(state.image)
                return state, kept

            images: list[Tensor] = []
            stride = math.isqrt(self.layers // 2) + 1
            for first in range(0, self.layers, stride):
                span = (first, min(first + stride, self.layers))
                if self.checkpoint and torch.is_grad_enabled():
                    state, kept = checkpoint(advance, state, *span, use_reentrant=False)
                else:
                    state, kept = advance(state, *span)
                images += kept
            report_unless_finite(images[-1], divergence(self))
        return [returned(problem, image) for image in images]

    def _with_shrinkage(self, problem: Problem, layer: int) -> Problem:
        if self.shrinkage is None:
            return problem
        listed = isinstance(self.shrinkage, nn.ModuleList)
        module = self.shrinkage[layer] if listed else self.shrinkage  # type: ignore[index]
        prior = problem.prior
        neumann = prior.fused and prior.grid.neumann

        def shrink(field: Tensor, threshold: Tensor) -> Tensor:
            counted = without_wrap(field) if neumann else field
            v = counted.transpose(0, 1).flatten(1, 2)
            try:
                w = module(v, threshold if prior.weight is None else threshold * prior.weight)
            except (TypeError, RuntimeError) as error:
                if type(error) not in (TypeError, RuntimeError):  # out of memory, or a signal
                    raise
                hint = _SHRINKAGE_HINT.format(tuple(v.shape))
                raise type(error)(f"{error}. {hint}") from error
            if w.shape != v.shape:
                raise ValueError(
                    f"shrinkage must return shape {tuple(v.shape)}, got {tuple(w.shape)}; "
                    "it works on differences, and torchtv.PlugAndPlay takes a denoiser of images"
                )
            w = w.unflatten(1, (len(field), -1)).transpose(0, 1)
            return field - without_wrap(field - w) if neumann else w

        return problem.replace(prior=prior.with_shrinkage(shrink))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The gains mean nothing without the values that they multiply."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + k: x for k, x in base_values.describe(self.solver).items()})
        if self.stable:
            destination[prefix + base_values.STABLE] = torch.ones((), device="cpu")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        if f"{prefix}log_gain.tau" in state_dict:  # its gains mean what they meant when stored
            self.stable = prefix + base_values.STABLE in state_dict
        start = prefix + base_values.PREFIX
        keys = [key for key in state_dict if key.startswith(start)]
        entries = {key.removeprefix(start): state_dict.pop(key) for key in keys}
        self.solver = base_values.restored(self.solver, entries)
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, shared={self.shared}, stable={self.stable}"

"""A fixed number of a solver's steps, as a network."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchtv._checks import all_finite, check_choice, check_count
from torchtv._tensors import is_concrete
from torchtv.driver.loop import divergence
from torchtv.driver.policies import Settings, State
from torchtv.driver.solver import Number, Solver
from torchtv.kernels.grid import without_wrap
from torchtv.learn import base_values
from torchtv.problem.inputs import solving
from torchtv.problem.problem import Problem

# Bounds on each log-gain, which keep the parameters positive and finite in float32.
_LOG_LIMITS = {"mu": 12.0, "beta": 12.0, "tau": 3.0, "rho": 6.0}
_STABLE_LOG_LIMIT = 12.0
_LONGEST_STEP = 0.9995  # of 2/‖A‖², where the sigmoid must start from a finite logit
_SHRINKAGE_HINT = (
    "shrinkage is called as shrinkage(v, threshold) on differences of shape {}, and must return "
    "that shape; for a denoiser of images, use torchtv.PlugAndPlay(denoiser)"
)


def check_differentiable(solver: Any, wrapper: str) -> None:
    if not isinstance(solver, Solver) or not solver.trainable:
        raise TypeError(f"{wrapper} takes FTVCS, IADM or ADMM, got {type(solver).__name__}")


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
        x0: Tensor | None = None,
    ) -> Tensor:
        """Reconstruct. `mu`, `weight` and `x0` are those of the solver's `solve`."""
        return self._images(f, A, mu, weight, x0, every_layer=False)[-1]

    def iterates(
        self,
        f: Tensor,
        A: Any,
        *,
        mu: Number | None = None,
        weight: Tensor | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """Every layer's image, `(layers, ..., H, W)`, for deep supervision."""
        return torch.stack(self._images(f, A, mu, weight, x0, every_layer=True))

    def schedule(self, f: Tensor, A: Any) -> dict[str, Tensor]:
        """The parameters that the layers use on this problem, each `(layers, *batch)`."""
        problem = self.solver.problem(f, A, None, None)
        rows, shape = self._settings(problem), (self.layers, *problem.layout.batch)
        return {name: torch.stack([row[name] for row in rows]).reshape(shape) for name in rows[0]}

    def _settings(self, problem: Problem) -> list[Settings]:
        sizes = self.solver.step_sizes
        first = sizes.first(problem, to_tolerance=False)
        rows = [dict(sizes.scheduled(first, k, self.layers)) for k in range(self.layers)]
        if self.trained:
            limits = _LOG_LIMITS | ({"tau": _STABLE_LOG_LIMIT} if self.stable else {})
            limited = [self.log_gain[n].clamp(-limits[n], limits[n]) for n in self.trained]
            # One stack gives every gain a gradient, even one that this problem leaves unused.
            gains = torch.stack(limited).to(problem.mu.dtype).exp().expand(-1, self.layers)
            for name, per_layer in zip(self.trained, gains.unbind()):
                for row, gain in zip(rows, per_layer.unbind()):
                    if name == "tau" and self.stable:
                        limit = 2 / problem.squared_norm
                        share = (row[name] / limit).clamp_max(_LONGEST_STEP)
                        row[name] = limit * share * gain / (1 - share + share * gain)
                    else:
                        row[name] = row[name] * gain
        return rows

    def _images(
        self,
        f: Tensor,
        A: Any,
        mu: Number | None,
        weight: Tensor | None,
        x0: Tensor | None,
        every_layer: bool,
    ) -> list[Tensor]:
        with solving(f):
            problem = self.solver.problem(f, A, mu, weight)
            if problem.is_empty:
                return [problem.layout.unpack(problem.back_projection)] * self.layers
            problem.start_from(x0)
            problem.warn_if_blind_to_mean()
            settings, state = self._settings(problem), self.solver.init(problem)
            self.solver.prepare(problem)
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
        if is_concrete(images[-1]) and not all_finite(images[-1]):
            raise divergence(self)
        return [problem.layout.unpack(image) for image in images]

    def _with_shrinkage(self, problem: Problem, layer: int) -> Problem:
        if self.shrinkage is None:
            return problem
        listed = isinstance(self.shrinkage, nn.ModuleList)
        module = self.shrinkage[layer] if listed else self.shrinkage  # type: ignore[index]
        tv = problem.tv

        def shrink(field: Tensor, threshold: Tensor) -> Tensor:
            counted = tv.grid.counted(field)
            v = counted.transpose(0, 1).flatten(1, 2)
            try:
                w = module(v, threshold if tv.weight is None else threshold * tv.weight)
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
            return field - without_wrap(field - w) if tv.grid.neumann else w

        return cast(Problem, _WithShrinkage(problem, shrink))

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


class _WithShrinkage:
    """A view of a problem with another shrinkage."""

    def __init__(self, problem: Problem, shrink: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.problem, self.shrink = problem, shrink

    def __getattr__(self, name: str) -> Any:
        return getattr(self.problem, name)

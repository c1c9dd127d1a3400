"""A fixed number of a solver's steps, as a network."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchtv.automatic.noise import noise_level
from torchtv.automatic.weighing import least_squares_tv
from torchtv.common.checks import check_choice, check_count, listing_options
from torchtv.common.tensors import pad_dims
from torchtv.driver.loop import (
    Run,
    Settings,
    Stages,
    divergence,
    first_settings,
    first_state,
    map_states,
    scheduled,
    stages_of,
)
from torchtv.driver.solver import Number, Solver
from torchtv.learn import base_values
from torchtv.learn.layers import (
    FEATURES,
    OwnShrinkage,
    features_of,
    fit,
    in_units,
    results,
    run_layers,
)
from torchtv.problem.inputs import one_call
from torchtv.problem.problem import Problem, smooth_estimate
from torchtv.regularizers.filters import Filters, cosine_filters
from torchtv.solvers.admm import ADMM
from torchtv.solvers.ftvcs import FTVCS
from torchtv.solvers.iadm import IADM
from torchtv.weights import shipped_weights

# Bounds on each log-gain, which keep the parameters positive and finite in float32.
_LOG_LIMIT, _LOG_LIMITS = 12.0, {"tau": 3.0, "rho": 6.0}
_LONGEST_STEP = 0.9995  # of 2/‖A‖², where the sigmoid must start from a finite logit
_LAST_DAMPING = 0.01  # times A's squared gain, before training
SOLVERS = {"ftvcs": FTVCS, "iadm": IADM, "admm": ADMM}
PRETRAINED = ("iadm", "ftvcs")


def check_differentiable(solver: Any, wrapper: str) -> None:
    if not isinstance(solver, Solver) or not solver.trainable:
        raise TypeError(
            f"{wrapper} takes FTVCS, IADM, ADMM or your own Solver, got {type(solver).__name__}"
        )


class Unrolled(nn.Module):
    """`layers` steps of a solver with trainable parameters: `(..., m)` to `(..., H, W)`.

    Layer k uses μₖ = μ · exp(gₖ), and likewise β and τ (for ADMM, ρ), where μ is the solver's
    value and the log-gains g start at zero. So the parameters stay positive, `tau=None` stays
    relative to ‖A‖², and the untrained network equals the solver with `tol=0, max_iter=layers`.
    A setting of your own that starts at 0 becomes gₖ itself.
    The parameters of the solver's regulariser, such as `Filters`, are trained with them.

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
        momentum: let each layer carry its image further along its last change, by a trained share.
        automatic: suit any data. The solver's μ and β then refer to a contrast of 1 and ‖A‖ = 1,
            and the gains also learn to follow the noise, the sampling ratio and A's conditioning.
            The network starts from a smooth image, and ends with a data step.
        checkpoint: recompute in the backward pass, so that memory grows as √layers.

    >>> net = torchtv.Unrolled(torchtv.IADM(), layers=5)
    >>> A = operators.PartialDCT((32, 32))
    >>> x = torchtv.phantom(32)
    >>> (net(A(x), A) - x).square().mean().backward()
    >>> net.log_gain["mu"].grad.shape
    torch.Size([5])
    """

    # Released pickles lack these.
    stable = automatic = False

    def __init__(
        self,
        solver: Solver,
        layers: int = 10,
        *,
        shared: bool = False,
        train: Sequence[str] | None = None,
        shrinkage: nn.Module | Sequence[nn.Module] | None = None,
        stable: bool = False,
        momentum: bool = False,
        automatic: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        check_differentiable(solver, "Unrolled")
        check_count(layers, "layers")
        names = solver.trainable if train is None else [train] if isinstance(train, str) else train
        for name in names:
            check_choice(name, "each name in train", solver.trainable)
        self.solver, self.layers, self.shared, self.checkpoint = solver, layers, shared, checkpoint
        self.stable, self.automatic = stable, automatic
        self.trained = tuple(name for name in solver.trainable if name in names)
        self.log_gain = nn.ParameterDict()
        for name in self.trained:
            self.log_gain[name] = nn.Parameter(torch.zeros(1 if shared else layers))
        if momentum:
            self.extrapolation = nn.Parameter(torch.zeros(1 if shared else layers))
        if automatic:
            #: How the logarithms follow the features; the last damping's starts with a constant.
            sizes = len(self.trained), 1 if shared else layers, FEATURES
            self.sensitivity = nn.Parameter(torch.zeros(sizes))
            self.last_damping = nn.Parameter(torch.zeros(1 + FEATURES))
        if isinstance(shrinkage, Sequence | nn.ModuleList):
            shrinkage = nn.ModuleList(shrinkage)
            if len(shrinkage) != layers:
                raise ValueError(f"shrinkage must list {layers} modules, got {len(shrinkage)}")
        self.shrinkage = shrinkage

    @classmethod
    def with_filters(cls, name: str, layers: int = 20, size: int = 5) -> "Unrolled":
        """An automatic "iadm", "ftvcs" or "admm" with momentum and DCT filters, ready to train."""
        check_choice(name, "name", tuple(SOLVERS))
        check_count(size, "size", minimum=2)
        # The threshold starts at a tenth of the contrast and falls twentyfold. Training moves it.
        prior = Filters(cosine_filters(size), boundary="neumann")
        net = cls(
            SOLVERS[name](15.0, beta=10.0, regularizer=prior),
            layers,
            stable=True,
            momentum=True,
            automatic=True,
        )
        with torch.no_grad():
            net.log_gain["mu"][:] = net.log_gain["beta"][:] = torch.linspace(0, 3, layers)
            net.sensitivity[:2, :, 0] = -torch.linspace(0, 1, layers)  # but less far in noise
            net.last_damping[1] = 2.0
        return net

    @classmethod
    def pretrained(cls, name: Literal["iadm", "ftvcs"] = "iadm") -> "Unrolled":
        """A shipped network for two-dimensional images: `with_filters(name)`, trained on BSD400."""
        check_choice(name, "name", PRETRAINED)
        net = cls.with_filters(name)
        net.load_state_dict(shipped_weights(name) | {base_values.STABLE: torch.ones(())})
        return net.eval()

    @property
    def momentum(self) -> bool:
        return hasattr(self, "extrapolation")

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
        """Reconstruct. The options are those of the solver's `solve`.

        An automatic network takes `noise` in place of `mu`, or finds it as `reconstruct` does.
        """
        return self._images(f, A, False, mu, noise, weight, data_weight, x0)[-1]

    @listing_options(forward)
    def iterates(self, f: Tensor, A: Any, **options: Any) -> Tensor:
        """Every layer's image, `(layers, ..., H, W)`, for deep supervision."""
        return torch.stack(self._images(f, A, True, **options))

    def schedule(self, f: Tensor, A: Any, *, noise: Number | None = None) -> dict[str, Tensor]:
        """The parameters that the layers use on this problem, each `(layers, *batch)`."""
        problem, mu = self.solver.problem(f, A, None)
        settings = self._settings(problem, mu, self._features(problem, None, noise))
        return {name: x.reshape(self.layers, *problem.layout.batch) for name, x in settings.items()}

    def _features(self, problem: Problem, mu: Number | None, noise: Number | None) -> Tensor | None:
        if not self.automatic:
            if noise is not None:
                raise ValueError("noise needs Unrolled(..., automatic=True); this network takes mu")
            return None
        if mu is not None or not problem.data.is_plain:
            raise ValueError(
                "an automatic network sets mu itself and ends with a least-squares step; pass "
                "noise in place of mu, and no data_weight or other fidelity"
            )
        return features_of(problem, noise_level(least_squares_tv(problem), noise))

    def _settings(self, problem: Problem, mu: Tensor, features: Tensor | None) -> Settings:
        """Those of all layers at once, with the layers first."""
        problem.steps = self.layers
        settings = {}
        for name, x in first_settings(self.solver, problem, mu).items():
            rows = [scheduled(problem, {name: x}, k)[name] for k in range(self.layers)]
            settings[name] = torch.stack(rows)
        if features is not None:
            own = {k: x for k, x in settings.items() if getattr(self.solver, k, None) is not None}
            settings |= in_units(problem, own)  # the others come from the data already
        if not self.trained:
            return settings
        # One stack gives every gain a gradient, even one that this problem leaves unused.
        logs = pad_dims(torch.stack([self.log_gain[x] for x in self.trained]).to(mu.dtype), mu.ndim)
        if features is not None:
            logs = logs + (pad_dims(self.sensitivity.to(mu.dtype), mu.ndim) * features).sum(2)
        for name, log in zip(self.trained, logs.unbind()):
            stable = name == "tau" and self.stable
            bound = _LOG_LIMIT if stable else _LOG_LIMITS.get(name, _LOG_LIMIT)
            gain = log.clamp(-bound, bound).exp()
            if stable:
                limit = 2 / problem.data.lipschitz
                share = (settings[name] / limit).clamp_max(_LONGEST_STEP)
                settings[name] = limit * share * gain / (1 - share + share * gain)
            else:
                settings[name] = (settings[name] * gain).addcmul(log, settings[name] == 0)
        return settings

    def _images(
        self,
        f: Tensor,
        A: Any,
        every_layer: bool,
        mu: Any = None,
        noise: Any = None,
        *given: Any,
        **named: Any,
    ) -> list[Tensor]:
        with one_call(f):
            problem, values = self.solver.problem(f, A, mu, *given, **named)
            if problem.is_empty:
                return [problem.layout.unpack(problem.data.back_projection)] * self.layers
            problem.warn_if_blind_to_mean()
            features = self._features(problem, mu, noise)
            problem = problem if features is None else problem.replace(x0=smooth_estimate(problem))
            images = self._layers(problem, self._settings(problem, values, features), every_layer)
            if features is not None:
                weights = pad_dims(self.last_damping.to(values.dtype), values.ndim)
                gain = (
                    (weights[0] + (weights[1:] * features).sum(0))
                    .clamp(-_LOG_LIMIT, _LOG_LIMIT)
                    .exp()
                )
                images[-1] = fit(
                    problem, images[-1], _LAST_DAMPING * gain * problem.A.gain.square()
                )
            return results(problem, images, divergence(self))

    def _layers(self, problem: Problem, stacks: Settings, every_layer: bool) -> list[Tensor]:
        solver, modules, own = self.solver, self.shrinkage, OwnShrinkage(problem.prior)
        state = first_state(solver, problem)
        if modules is not None:
            problem = problem.replace(prior=problem.prior.with_shrinkage(own))
        parts, derived = stages_of(solver, problem, stacks)  # for all layers at once
        settings, arguments = _rows(stacks), _rows(derived)
        shares = None
        if self.momentum:
            shares = self.extrapolation.to(state.image.dtype).expand(self.layers).unbind()

        def layer(k: int, carried: tuple[Any, ...]) -> tuple[Any, ...]:
            _, ahead, adapted, last, last_adapted = carried
            if modules is not None:
                own.module = modules[k] if isinstance(modules, nn.ModuleList) else modules
            run = Run(settings[k], None, adapted, k)
            run.adapted = adapted = solver.adapt(problem, ahead, run)
            stages = Stages(parts, arguments[k])
            stages = stages_of(solver, problem, run.arguments()) if adapted else stages
            state = stages.run(problem, ahead)
            if shares is None:
                return state.image, state, adapted, None, None

            def further(x: Tensor, before: Any) -> Tensor:  # images, not multipliers or numbers
                return x.lerp(before, -shares[k]) if x.shape == state.image.shape else x

            # What `adapt` remembers starts at zero, unless it is the image.
            remembered = {
                name: further(x, last_adapted.get(name, x if x is last.image else 0 * x))
                for name, x in adapted.items()
            }
            ahead = map_states(further, state, last)
            return ahead.image, ahead, remembered, state, adapted

        carried: tuple[Any, ...] = state.image, state, {}, state, {}
        images = run_layers(layer, carried, self.layers, every_layer, self.checkpoint)
        if modules is not None and not own.was_called:
            raise ValueError(
                f"{type(solver).__name__}.step never calls problem.prior.shrink or project, so "
                "shrinkage would have no effect; leave it out"
            )
        return images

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


def _rows(stacks: Settings) -> list[Settings]:
    return [dict(zip(stacks, row)) for row in zip(*[x.unbind() for x in stacks.values()])]

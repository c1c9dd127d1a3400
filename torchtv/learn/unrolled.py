"""A fixed number of a solver's steps, as a network."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from torchtv.automatic.noise import noise_level
from torchtv.automatic.weighing import least_squares_tv
from torchtv.common.checks import check_choice, check_count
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
from torchtv.learn import base_values, features
from torchtv.learn.inputs import is_colour, normalised, orthogonalised
from torchtv.learn.layers import (
    OwnShrinkage,
    fit,
    results,
    run_layers,
    tv_solution,
    within_bounds,
)
from torchtv.problem.inputs import one_call, without_offset
from torchtv.problem.model import Bounds, Model
from torchtv.problem.problem import Problem, problem_and_mu, smooth_estimate
from torchtv.regularizers.filters import Filters, cosine_filters
from torchtv.regularizers.gated import GatedFilters
from torchtv.solvers.admm import ADMM
from torchtv.solvers.ftvcs import FTVCS
from torchtv.solvers.iadm import IADM
from torchtv.weights import shipped_weights

# Bounds on each log-gain, which keep the parameters positive and finite in float32.
_LOG_LIMIT, _LOG_LIMITS = 12.0, {"tau": 3.0, "rho": 6.0}
_LONGEST_STEP = 0.9995  # of 2/‖A‖², where the sigmoid must start from a finite logit
SOLVERS = {"ftvcs": FTVCS, "iadm": IADM, "admm": ADMM}
ShippedName = Literal["iadm-general", "ftvcs-general", "iadm", "ftvcs"]
PRETRAINED: tuple[ShippedName, ...] = get_args(ShippedName)
_EMBEDDING = 12  # numbers that a refining network makes of its features
_START_ITERATIONS = 40  # of TV before it, which at a ratio of 1% needs that many to settle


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
        refine: as `automatic`, but start from `reconstruct`'s image, and let a small network read
            that and the data. It also sets the momentum, and IADM's layers damp λ.
        checkpoint: recompute in the backward pass, so that memory grows as √layers.

    >>> net = torchtv.Unrolled(torchtv.IADM(), layers=5)
    >>> A = operators.PartialDCT((32, 32))
    >>> x = torchtv.phantom(32)
    >>> (net(A(x), A) - x).square().mean().backward()
    >>> net.log_gain["mu"].grad.shape
    torch.Size([5])
    """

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
        refine: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        check_differentiable(solver, "Unrolled")
        check_count(layers, "layers")
        if (automatic or refine) and getattr(solver, "automatic", False):
            raise ValueError("make the network automatic or its solver, not both")
        names = solver.trainable if train is None else [train] if isinstance(train, str) else train
        for name in names:
            check_choice(name, "each name in train", solver.trainable)
        self.solver, self.layers, self.shared, self.checkpoint = solver, layers, shared, checkpoint
        self.stable, self.automatic, self.refine = stable, automatic or refine, refine
        if getattr(solver.regularizer, "layers", layers) != layers:
            raise ValueError(
                f"the regulariser has {solver.regularizer.layers} layers, not {layers}"
            )
        self.trained = tuple(name for name in solver.trainable if name in names)
        self.log_gain = nn.ParameterDict()
        for name in self.trained:
            self.log_gain[name] = nn.Parameter(torch.zeros(1 if shared else layers))
        if momentum:
            self.extrapolation = nn.Parameter(torch.zeros(1 if shared else layers))
        if self.automatic:
            depth, count = 1 if shared else layers, _EMBEDDING if refine else features.OF_DATA
            #: How the logarithms follow the features; the last damping's starts with a constant.
            self.sensitivity = nn.Parameter(torch.zeros(len(self.trained), depth, count))
            self.last_damping = nn.Parameter(torch.zeros(1 + count))
        if refine:
            self.reader = nn.Linear(features.OF_IMAGE, _EMBEDDING)
            #: A constant and a sensitivity for the momentum, and for the logit of λ's factor.
            rows = 1 + isinstance(solver, IADM)
            self.carry = nn.Parameter(torch.zeros(rows, depth, 1 + _EMBEDDING))
        if isinstance(shrinkage, Sequence | nn.ModuleList):
            shrinkage = nn.ModuleList(shrinkage)
            if len(shrinkage) != layers:
                raise ValueError(f"shrinkage must list {layers} modules, got {len(shrinkage)}")
        self.shrinkage = shrinkage

    @classmethod
    def with_filters(
        cls, name: str, layers: int = 20, size: int = 5, *, gated: bool = False
    ) -> "Unrolled":
        """An automatic "iadm", "ftvcs" or "admm" with momentum and DCT filters, ready to train.

        `gated` gives the design of the "general" networks: the metric, `refine=True`, and a
        threshold that adapts to its neighbourhood.
        """
        check_choice(name, "name", ("ftvcs", "iadm") if gated else tuple(SOLVERS))
        check_count(size, "size", minimum=2)
        # Training moves all that follows.
        if gated:  # the threshold starts at a quarter of the error, and the shift at 1
            prior: Filters = GatedFilters(layers, size)
            solver = SOLVERS[name](6.4, beta=4.0, regularizer=prior, precondition=True)
            net, fall = cls(solver, layers, stable=True, refine=True), 1.4
        else:  # the threshold starts at a tenth of the contrast
            prior = Filters(cosine_filters(size), boundary="neumann", zero_mean=True)
            solver = SOLVERS[name](15.0, beta=10.0, regularizer=prior)
            net, fall = cls(solver, layers, stable=True, momentum=True, automatic=True), 3.0
        with torch.no_grad():
            net.log_gain["mu"][:] = net.log_gain["beta"][:] = torch.linspace(0, fall, layers)
            if gated:
                net.log_gain["tau"][:], net.carry[0, :-1, 0], net.carry[1:, :, 0] = -1.3, 2.0, -0.8
            else:
                net.sensitivity[:2, :, 0] = -torch.linspace(0, 1, layers)  # less far in noise
                net.last_damping[1] = 2.0
        return net

    @classmethod
    def pretrained(cls, name: ShippedName = "iadm") -> "Unrolled":
        """A shipped network, trained on BSD400: `with_filters`, gated for the "general" ones."""
        check_choice(name, "name", PRETRAINED)
        (solver, _, general), weights = name.partition("-"), shipped_weights(name)
        with torch.random.fork_rng(devices=[]):
            net = cls.with_filters(solver, len(weights["log_gain.mu"]), gated=bool(general))
        net.load_state_dict(weights | {base_values.STABLE: torch.ones(())})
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
        bounds: Bounds | None = None,
        channels: Literal["apart", "coupled"] | None = None,
        offset: bool = False,
    ) -> Tensor:
        """Reconstruct. The options are those of the solver's `solve`.

        An automatic network takes `noise` in place of `mu`, or finds it as `reconstruct` does. It
        also takes `bounds`, to which it clamps its layers, and `channels="coupled"` for colour
        images `(..., 3, H, W)`. `offset` is that of `reconstruct`.
        """
        inputs = {"weight": weight, "data_weight": data_weight, "x0": x0, "offset": offset}
        return self._images(f, A, False, mu, noise, bounds, channels, **inputs)[-1]

    def iterates(self, f: Tensor, A: Any, **options: Any) -> Tensor:
        """Every layer's image, `(layers, ..., H, W)`, for deep supervision."""
        return torch.stack(self._images(f, A, True, **options))

    def schedule(self, f: Tensor, A: Any, *, noise: Number | None = None) -> dict[str, Tensor]:
        """The parameters that the layers use on this problem, each `(layers, *batch)`."""
        problem, mu = self._problem(f, A, None, noise, None, None)
        problem, _, seen = self._read(problem, noise)
        settings = self._settings(problem, mu, seen)
        return {name: x.reshape(self.layers, *problem.layout.batch) for name, x in settings.items()}

    def _problem(
        self, f: Any, A: Any, mu: Any, noise: Any, bounds: Any, channels: Any, **inputs: Any
    ) -> tuple[Problem, Tensor]:
        solver, R = self.solver, self.solver.regularizer
        if inputs.pop("offset", False):
            if solver.fidelity != "l2":
                raise ValueError(f'offset=True needs fidelity="l2", got {solver.fidelity!r}')
            f, A, _ = without_offset(f, A, inputs.get("data_weight"))
        if not self.automatic:
            for name, x in (("bounds", bounds), ("channels", channels)):
                if x is not None:
                    raise ValueError(
                        f"{name} needs Unrolled(..., automatic=True); this network "
                        "has its solver's model"
                    )
            return solver.problem(f, A, mu, noise, **inputs)
        if mu is not None or solver.fidelity != "l2":
            raise ValueError(
                "an automatic network sets mu itself and ends with a least-squares step; pass "
                "noise in place of mu, and no other fidelity"
            )
        if is_colour(channels, A, f) and (channels or isinstance(R, Filters)):
            R = R.with_options(channels="coupled")
        model = Model(R, solver.bounds if bounds is None else bounds)
        problem, values = problem_and_mu(f, A, model, solver.mu, **inputs)
        problem.has_metric = getattr(solver, "precondition", False)
        return problem, values

    def _read(self, problem: Problem, noise: Any) -> tuple[Problem, Any, features.Features | None]:
        """For an automatic network: its own problem and start, the way back, and its features."""
        if not self.automatic:
            return problem, lambda u: u, None
        problem, restored = normalised(given := problem)
        tv = least_squares_tv(problem).replace(x0=None)
        sigma = noise_level(tv, noise)
        if not self.refine:
            colour = problem.model.regularizer.channels == "coupled" and problem.x0 is None
            coupled = colour and isinstance(problem.model.regularizer, Filters)  # trained on grey
            start = tv_solution(tv, sigma) if coupled else smooth_estimate(problem)
            problem = problem.replace(x0=start)
            return problem, restored, features.of_data(problem, sigma)
        if problem.x0 is None:
            problem = problem.replace(x0=tv_solution(tv, sigma, _START_ITERATIONS))
        quality = features.Start.of(problem, sigma)
        problem = orthogonalised(problem, given, sigma / quality.error)
        seen = features.of_image(problem, sigma, quality)
        weight, bias = (x.to(sigma.dtype) for x in (self.reader.weight, self.reader.bias))
        values = (_combined(weight, seen.values) + pad_dims(bias, sigma.ndim)).tanh()
        return problem, restored, features.Features(values, seen.units, seen.damping)

    def _settings(self, problem: Problem, mu: Tensor, seen: features.Features | None) -> Settings:
        """Those of all layers at once, with the layers first."""
        problem.steps = self.layers
        settings = {}
        for name, x in first_settings(self.solver, problem, mu).items():
            rows = [scheduled(problem, {name: x}, k)[name] for k in range(self.layers)]
            settings[name] = torch.stack(rows)
        for name, unit in () if seen is None else seen.units.items():
            if getattr(self.solver, name, None) is not None:  # the others come from the data
                settings[name] = settings[name] / unit
        if not self.trained:
            return settings
        # One stack gives every gain a gradient, even one that this problem leaves unused.
        logs = pad_dims(torch.stack([self.log_gain[x] for x in self.trained]).to(mu.dtype), mu.ndim)
        if seen is not None:
            logs = logs + _combined(self.sensitivity, seen.values) * self._unit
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

    @property
    def _unit(self) -> float:
        """An optimiser moves all sensitivities at once, so the many of an embedding count less."""
        return _EMBEDDING**-0.5 if self.refine else 1.0

    def _affine(self, weights: Tensor, values: Tensor) -> Tensor:
        constant = pad_dims(weights[..., 0].to(values.dtype), values.ndim - 1)
        return constant + _combined(weights[..., 1:], values) * self._unit

    def _images(
        self,
        f: Tensor,
        A: Any,
        every_layer: bool,
        mu: Any = None,
        noise: Any = None,
        bounds: Any = None,
        channels: Any = None,
        **inputs: Any,
    ) -> list[Tensor]:
        with one_call(f):
            problem, values = self._problem(f, A, mu, noise, bounds, channels, **inputs)
            if problem.is_empty:
                return [problem.layout.unpack(problem.data.back_projection)] * self.layers
            problem.warn_if_blind_to_mean()
            problem, restored, seen = self._read(problem, noise)
            images = self._layers(problem, self._settings(problem, values, seen), seen, every_layer)
            if seen is not None:
                gain = self._affine(self.last_damping, seen.values)
                damping = seen.damping
                u = fit(problem, images[-1], damping * gain.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp())
                images[-1] = within_bounds(problem, u)
            return results(problem, [*map(restored, images)], divergence(self))

    def _layers(self, problem: Problem, stacks: Settings, seen: Any, every: bool) -> list[Tensor]:
        solver, modules, own = self.solver, self.shrinkage, OwnShrinkage(problem.prior)
        state = first_state(solver, problem)
        if modules is not None:
            problem = problem.replace(prior=problem.prior.with_shrinkage(own))
        parts, derived = stages_of(solver, problem, stacks)  # for all layers at once
        settings, arguments = _rows(stacks), _rows(derived)
        shares, factors = self._carried(seen, state.image)
        clamps = self.automatic and problem.bounds is not None and not solver.handles_constraints

        def layer(k: int, carried: tuple[Any, ...]) -> tuple[Any, ...]:
            _, ahead, adapted, last, last_adapted = carried
            if modules is not None:
                own.module = modules[k] if isinstance(modules, nn.ModuleList) else modules
            if hasattr(solver.regularizer, "layers"):
                problem.prior.layer = k
            if factors is not None:  # λ's update is linear in these two
                ahead = type(ahead)(
                    ahead.image, ahead.w, factors[k] * ahead.lam, factors[k] * ahead.beta
                )
            run = Run(settings[k], None, adapted, k)
            run.adapted = adapted = solver.adapt(problem, ahead, run)
            stages = Stages(parts, arguments[k])
            stages = stages_of(solver, problem, run.arguments()) if adapted else stages
            state = stages.run(problem, ahead)
            if clamps:
                state = type(state)(within_bounds(problem, state.image), *state[1:])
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
        images = run_layers(layer, carried, self.layers, every, self.checkpoint)
        if modules is not None and not own.was_called:
            raise ValueError(
                f"{type(solver).__name__}.step never calls problem.prior.shrink or project, so "
                "shrinkage would have no effect; leave it out"
            )
        return images

    def _carried(self, seen: Any, like: Tensor) -> tuple[Any, Any]:
        """Each layer's momentum, and its factor on λ; None for those that it lacks."""
        shares = factors = None
        if self.refine:
            rows = self._affine(self.carry, seen.values).expand(-1, self.layers, *[-1] * like.ndim)
            shares, factors = rows[0] / 4, rows[1].sigmoid().unbind() if len(rows) > 1 else None
        if self.momentum:
            own = pad_dims(self.extrapolation.to(like.dtype).expand(self.layers), like.ndim)
            shares = own if shares is None else shares + own
        return None if shares is None else shares.unbind(), factors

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


def _combined(weights: Tensor, values: Tensor) -> Tensor:
    """Sums over the last dimension of `weights` and the first of `values`."""
    return (pad_dims(weights.to(values.dtype), values.ndim - 1) * values).sum(-values.ndim)

"""A fixed number of a solver's steps, as a network."""

from collections.abc import Sequence
from typing import Literal, Unpack, get_args

import torch
from torch import Tensor, nn

from torchtv.automatic.posing import Inputs, Posed
from torchtv.common.checks import check_choice, check_count
from torchtv.common.records import KEY, Entries, Record, check_same, decoded, encoded
from torchtv.common.tensors import pad_dims
from torchtv.driver.algorithm import Run, Settings, Stages
from torchtv.driver.loop import first_state, map_states, stages_of
from torchtv.networks import migrations
from torchtv.networks.base import Carried, Channels, Network, Options, Plan
from torchtv.networks.designs import Gains, Refining, Tuned
from torchtv.networks.layers import LOG_LIMIT, OwnShrinkage, within_bounds
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.model import Bounds, Model
from torchtv.problem.problem import Problem
from torchtv.regularizers.filters import Filters, cosine_filters
from torchtv.regularizers.gated import GatedFilters
from torchtv.solvers.admm import ADMM
from torchtv.solvers.base import Solver
from torchtv.solvers.ftvcs import FTVCS
from torchtv.solvers.iadm import IADM

_LOG_LIMITS = {"tau": 3.0, "rho": 6.0}  # beyond these, a step overflows in a few layers
_SHRINKAGE_RATE = 0.03  # for the gains beside a learned shrinkage, as beside learned filters
_LONGEST_STEP = 0.9995  # of 2/‖A‖², where the sigmoid must start from a finite logit
SOLVERS = {"ftvcs": FTVCS, "iadm": IADM, "admm": ADMM}
ShippedName = Literal["iadm-general", "ftvcs-general"]


def check_differentiable(solver: object, wrapper: str) -> None:
    if not isinstance(solver, Solver) or not solver.trainable:
        raise TypeError(
            f"{wrapper} takes FTVCS, IADM, ADMM or your own Solver, got {type(solver).__name__}"
        )


def solver_model(solver: Solver, bounds: Bounds | None, channels: Channels) -> Model:
    """The solver's, with what a call changes."""
    R = solver.regularizer
    R = R if channels in (None, R.channels) else R.with_options(channels=channels)
    return Model(R, solver.bounds if bounds is None else bounds, solver.fidelity)


class Unrolled(Network):
    """`layers` steps of a solver with trainable parameters: `(..., m)` to `(..., H, W)`.

    Layer k uses μₖ = μ · exp(gₖ), and likewise β and τ (for ADMM, ρ), where μ is the value that the
    solver would use in that step, given or from the data. The log-gains g start at zero. So the
    parameters stay positive, and the untrained network equals the solver with `tol=0,
    max_iter=layers`. Only raw patterns differ: with values from the data, they start from three
    steps of `reconstruct`, and their rows are made to act like orthogonal ones. A setting of your
    own that starts at 0 becomes gₖ itself. The parameters of the solver's regulariser, such as
    `Filters`, are trained with them.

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
            images, use `DenoiserPrior`.
        stable: keep every τ below 2/‖A‖², as (2/‖A‖²) · sigmoid(g + constant). Free values of τ
            fit the training operator better, but can blow up on another.
        momentum: let each layer carry its image further along its last change, by a trained share.
            By default it does if the solver's steps come from the data and all are trained.
        refine: start from `reconstruct`'s image, and let a small network read that and the data to
            set the gains and the momentum. A given μ and β are then relative to that image's error.
        checkpoint: recompute in the backward pass, so that memory grows as √layers.

    >>> net = torchtv.Unrolled(torchtv.IADM(), layers=5)
    >>> A = operators.PartialDCT((32, 32))
    >>> x = torchtv.phantom(32)
    >>> (net(A(x), A) - x).square().mean().backward()
    >>> net.log_gain["mu"].grad.shape
    torch.Size([5])
    """

    extrapolation: nn.Parameter | None
    sensitivity: nn.Parameter
    last_damping: nn.Parameter
    carry: nn.Parameter
    reader: nn.Linear
    _autocasts, _has_filter_banks = False, True

    def __init__(
        self,
        solver: Solver,
        layers: int = 10,
        *,
        shared: bool = False,
        train: Sequence[str] | None = None,
        shrinkage: nn.Module | Sequence[nn.Module] | None = None,
        stable: bool = True,
        momentum: bool | None = None,
        refine: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(layers, checkpoint)
        check_differentiable(solver, "Unrolled")
        names = solver.trainable if train is None else [train] if isinstance(train, str) else train
        for name in names:
            check_choice(name, "each name in train", solver.trainable)
        if (count := solver.regularizer.layer_count) not in (None, layers):
            raise ValueError(f"the regulariser has {count} layers, not {layers}")
        if isinstance(shrinkage, Sequence | nn.ModuleList):
            shrinkage = nn.ModuleList(shrinkage)
            if len(shrinkage) != layers:
                raise ValueError(f"shrinkage must list {layers} modules, got {len(shrinkage)}")
        self.solver, self.shared, self.stable = solver, shared, stable
        self.trained = tuple(name for name in solver.trainable if name in names)
        self.log_gain = nn.ParameterDict()
        for name in self.trained:
            self.log_gain[name] = self._per_layer()
        if momentum is None:
            momentum = solver.automatic and train is None and not refine
        self.register_parameter("extrapolation", self._per_layer() if momentum else None)
        self._design = Refining() if refine else Gains()
        self._design.build(self)
        self.shrinkage = shrinkage

    @classmethod
    def with_filters(
        cls, name: str, layers: int = 20, size: int = 5, *, gated: bool = False
    ) -> "Unrolled":
        """An "iadm", "ftvcs" or "admm" with DCT filters in place of D, ready to train.

        Its gains also learn to follow the noise and the operator, and it ends with a data step.
        `gated` gives the design of the shipped networks: the metric, `refine=True`, and a threshold
        that adapts to its neighbourhood.
        """
        check_choice(name, "name", ("ftvcs", "iadm") if gated else tuple(SOLVERS))
        check_count(size, "size", minimum=2)
        # Training moves all that follows.
        if gated:
            (mu, beta), prior = Refining.first_values, GatedFilters(layers, size)
            solver = SOLVERS[name](mu, beta=beta, regularizer=prior, precondition=True)
            net, fall = cls(solver, layers, refine=True), 1.4
        else:
            (mu, beta), fall = Tuned.first_values, 3.0
            filters = Filters(cosine_filters(size), boundary="neumann", zero_mean=True)
            net = cls(SOLVERS[name](mu, beta=beta, regularizer=filters), layers, momentum=True)
            net._redesign(Tuned())
        with torch.no_grad():
            net.log_gain["mu"][:] = net.log_gain["beta"][:] = torch.linspace(0, fall, layers)
            if gated:
                net.log_gain["tau"][:], net.carry[0, :-1, 0], net.carry[1:, :, 0] = -1.3, 2.0, -0.8
            else:
                net.sensitivity[:2, :, 0] = -torch.linspace(0, 1, layers)  # less far in noise
                net.last_damping[1] = 2.0
        return net

    @classmethod
    def pretrained(cls, name: ShippedName = "iadm-general") -> "Unrolled":
        """A shipped network for any operator, trained on BSD400."""
        from torchtv.networks.saving import shipped  # which builds this class

        check_choice(name, "name", get_args(ShippedName))
        return shipped(name, Unrolled)

    @property
    def momentum(self) -> bool:
        return self.extrapolation is not None

    @property
    def takes_noise(self) -> bool:
        return self._design.takes_noise(self.solver)

    def schedule(self, f: Tensor, A: OperatorLike, **options: Unpack[Options]) -> dict[str, Tensor]:
        """The parameters that the layers use on this problem, each `(layers, *batch)`."""
        bounds, channels = options.pop("bounds", None), options.pop("channels", None)
        posed = self._started(self._pose(f, A, bounds, channels, options))[0]
        settings = self._design.layers(self, self._solver(posed), posed).settings
        return {k: x.reshape(self.layers, *posed.problem.layout.batch) for k, x in settings.items()}

    def learning_rates(self, peak: float | None) -> dict[Tensor, float]:
        """For `fit`: those of its own parameters, and not of the modules that it was given."""
        given = [self.solver.regularizer, *filter(None, [self.shrinkage])]
        theirs = {x for module in given for x in module.parameters()}
        rate = _SHRINKAGE_RATE if self.shrinkage else self.solver.regularizer.gain_rate
        return {x: peak or rate for x in self.parameters() if x not in theirs}

    def extra_repr(self) -> str:
        return f"layers={self.layers}, shared={self.shared}, stable={self.stable}"

    @property
    def refines_tv(self) -> bool:
        return self._design.refines_tv

    def _pose(
        self, f: Tensor, A: OperatorLike, bounds: Bounds | None, channels: Channels, inputs: Inputs
    ) -> Posed:
        solver = self._design.solver(self.solver)._for(inputs.get("mu"))
        model = solver_model(solver, bounds, channels)
        return self._design.pose(solver, f, A, model, channels, self._is_training, inputs)

    def _solver(self, posed: Posed) -> Solver:
        return self._design.solver(self.solver)._for(posed.choice.mu if posed.is_given else None)

    def _plan(self, posed: Posed) -> Plan:
        solver = self._solver(posed)
        problem, stacks, finish, restore, shares, fading = self._design.layers(self, solver, posed)
        state, problems = first_state(solver, problem), _LayerProblems(problem, self.shrinkage)
        parts, derived = stages_of(solver, problems[0], stacks)  # for all layers at once
        settings, arguments = _rows(stacks), _rows(derived)
        if self.extrapolation is not None:
            own = pad_dims(
                self.extrapolation.to(state.image.dtype).expand(self.layers), problem.f.ndim
            )
            shares = own if shares is None else shares + own
        pushes, factors = (None if x is None else x.unbind() for x in (shares, fading))
        clamps = problem.bounds is not None and not solver.handles_constraints

        def layer(k: int, carried: Carried) -> Carried:
            (_, ahead, adapted, last, last_adapted), problem = carried, problems[k]
            if factors is not None and solver._faded is not None:
                ahead = solver._faded(ahead, factors[k])
            run = Run(settings[k], None, adapted, k)
            run.adapted = adapted = solver.adapt(problem, ahead, run)
            stages = Stages(parts, arguments[k])
            stages = stages_of(solver, problem, run.arguments()) if adapted else stages
            state = stages.run(problem, ahead)
            problems.check_used(solver)
            if clamps:
                state = type(state)(within_bounds(problem, state.image), *state[1:])
            if pushes is None:
                return state.image, state, adapted, None, None

            def further(x: Tensor, before: Tensor) -> Tensor:  # images, not multipliers or numbers
                is_image = x.ndim == state.image.ndim and x.shape[1:] == state.image.shape[1:]
                return x.lerp(before, -pushes[k]) if is_image else x

            # What `adapt` remembers starts at zero, unless it is the image.
            remembered = {
                name: further(x, last_adapted.get(name, x if x is last.image else 0 * x))
                for name, x in adapted.items()
            }
            ahead = map_states(further, state, last)
            return ahead.image, ahead, remembered, state, adapted

        return Plan((state.image, state, {}, state, {}), layer, finish, restore)

    def _gained(self, problem: Problem, values: Settings, more: Tensor | None) -> Settings:
        """The solver's values times the gains, with `more` added to their logarithms."""
        if not self.trained:
            return values
        settings, like = dict(values), values["mu"]
        # One stack gives every gain a gradient, even one that this problem leaves unused.
        logs = pad_dims(
            torch.stack([self.log_gain[x] for x in self.trained]).to(like.dtype), like.ndim - 1
        )
        for name, log in zip(self.trained, (logs if more is None else logs + more).unbind()):
            stable = name == "tau" and self.stable
            bound = LOG_LIMIT if stable else _LOG_LIMITS.get(name, LOG_LIMIT)
            gain = log.clamp(-bound, bound).exp()
            if stable:
                limit = 2 / problem.data.lipschitz
                share = (values[name] / limit).clamp_max(_LONGEST_STEP)
                settings[name] = limit * share * gain / (1 - share + share * gain)
            else:
                settings[name] = (values[name] * gain).addcmul(log, values[name] == 0)
        return settings

    def _per_layer(self) -> nn.Parameter:
        return nn.Parameter(torch.zeros(1 if self.shared else self.layers))

    def _redesign(self, design: Gains, momentum: bool | None = None) -> None:
        """Parameters that both designs have stay the same objects."""
        like = next(self.parameters(), None)
        if momentum is not None and momentum != self.momentum:
            self.extrapolation = self._per_layer() if momentum else None
        if design.parts != self._design.parts:
            for name in self._design.parts:
                delattr(self, name)
            with torch.random.fork_rng(devices=[]):
                design.build(self)
        self._design = design
        if like is not None and not like.is_meta:
            added = [
                *self.parameters(recurse=False),
                *(self.reader.parameters() if "reader" in design.parts else ()),
            ]
            for parameter in added:
                parameter.data = parameter.data.to(like)

    def _record(self) -> Record:
        switches = {"stable": self.stable, "momentum": self.momentum, "design": self._design.name}
        return super()._record() | switches

    def _restore(self, record: Record) -> None:
        check_same(record, self._record(), "layers")
        self.stable = record["stable"]
        self._redesign(migrations.design_named(record["design"]), record["momentum"])

    def _upgrade(self, entries: Entries, prefix: str, is_whole: bool) -> None:
        migrations.add_records(self, entries, prefix)

    def _load_from_state_dict(
        self, state_dict: Entries, prefix: str, metadata: Record, *rest: object
    ) -> None:
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)
        stored = state_dict.get(f"{prefix}solver.{KEY}")
        if stored is not None and decoded(stored) != decoded(encoded(self.solver._record())):
            self.solver = self.solver._with()  # others may hold it too


class _LayerProblems:
    """The problem with each layer's own prior. Later ones inherit what the first has derived."""

    def __init__(self, problem: Problem, shrinkage: nn.Module | None) -> None:
        self.problem, self.shrinkage = problem, shrinkage
        self.own: OwnShrinkage | None = None
        self.first = self._of(problem, 0)

    def __getitem__(self, layer: int) -> Problem:
        return self._of(self.first, layer) if layer else self.first

    def _of(self, problem: Problem, layer: int) -> Problem:
        prior, modules = problem.prior, self.shrinkage
        if problem.model.regularizer.layer_count is not None:
            prior = prior.for_layer(layer)
        if modules is not None:
            module = modules[layer] if isinstance(modules, nn.ModuleList) else modules
            prior = prior.with_shrinkage(own := OwnShrinkage(self.problem.prior, module))
            self.own = self.own or own
        return problem if prior is problem.prior else problem.replace(prior=prior)

    def check_used(self, solver: Solver) -> None:
        if self.own is not None and not self.own.was_called:
            raise ValueError(
                f"{type(solver).__name__}.step never calls problem.prior.shrink or project, so "
                "shrinkage would have no effect; leave it out"
            )


def _rows(stacks: Settings) -> list[Settings]:
    return [dict(zip(stacks, row)) for row in zip(*[x.unbind() for x in stacks.values()])]

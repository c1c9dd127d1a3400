"""The unrolled splitting with learned filters and a learned shrinkage."""

import math
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchtv.automatic.posing import Inputs, Posed
from torchtv.common.checks import check_choice, check_count
from torchtv.common.records import KEY, Entries, Record, check_same, encoded
from torchtv.common.tensors import full_precision
from torchtv.kernels.grid import without_wrap
from torchtv.networks.base import Carried, Channels, Network, Plan
from torchtv.networks.inputs import normalised
from torchtv.networks.layers import LEAST_NOISE, data_step, tv_solution, weighted, within_bounds
from torchtv.networks.migrations import TVNET_4
from torchtv.networks.pieces import in_pieces
from torchtv.networks.tvnet_layers import AdaptiveLayer, Layer, Tuning
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.model import Bounds
from torchtv.problem.problem import Problem, first_estimate
from torchtv.regularizers.colour import from_opponent, to_opponent

_SMOOTHING_STEPS = 10
_START_PRECISION = 25.0  # the start is taken to be off by a fifth of that root mean square
#: Brightness over variation, beyond which a picture stands on a pedestal. About 1% of BSD400's
#: training images are fainter.
_FAINTEST = 6.0
_FEATURES = 6  # that `_embedding` reads


class _Setting(NamedTuple):
    """A problem, in the units that the layers work in."""

    problem: Problem
    #: The image's root mean square, less on a pedestal; or 1 where `nonzero` is False.
    unit: Tensor
    nonzero: Tensor
    #: Of the noise, over unit².
    variance: Tensor
    colour: bool

    def planes(self, x: Tensor) -> Tensor:
        x = x / self.unit
        if self.colour:
            x = to_opponent(x.unflatten(1, (self.problem.layout.channels, -1)))
        return x.flatten(0, -3)[:, None]

    def image(self, planes: Tensor, like: Tensor) -> Tensor:
        if self.colour:
            planes = from_opponent(planes.reshape(like.shape[0], self.problem.layout.channels, -1))
        return planes.reshape(like.shape) * (self.unit * self.nonzero)

    def log_size(self, x: Tensor) -> Tensor:
        """The log of the root mean square in units, brought to order one."""
        square = (x / self.unit).square().mean(self.problem.layout.dims, keepdim=True)
        return (square + (LEAST_NOISE / 10) ** 2).log() / 4 + 2


class TVNet(Network):
    """TV's unrolled splitting with D widened to learned filters K and a learned shrinkage.

    Each layer computes

        v = K(u, last data correction) + λ,   λ = v · gate(v),   z = u − Sᵀλ + momentum
        u = argmin ‖Au − f‖² + ε‖u − z‖²

    where the gate is a small convolutional network with values in (0, 1). The operator enters
    only through the data step, so one set of weights serves every operator and size.
    `net(f, A)` maps `(..., m)` to `(..., H, W)`, in any units. Real and imaginary parts are
    filtered apart, once the image's mean phase is taken off.

    Args:
        layers: the depth.
        channels: the number of filters.
        adaptive: start from a TV solution, filter on two scales, and tune each layer to the noise
            and to the error that is left. The plain design is half the size, starts from a smooth
            image, and assumes no noise unless it is told.
        checkpoint: recompute in the backward pass, so that memory grows as √layers.

    >>> net = torchtv.TVNet.pretrained()
    >>> A = operators.PartialDCT((48, 64), ratio=0.25)
    >>> with torch.no_grad():
    ...     net(A(torch.rand(2, 48, 64)), A).shape
    torch.Size([2, 48, 64])
    """

    _has_filter_banks = True

    def __init__(
        self,
        *,
        layers: int = 13,
        channels: int = 16,
        adaptive: bool = True,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(layers, checkpoint)
        check_count(channels, "channels")
        self.channels, self._design = channels, "tvnet"
        self._build(adaptive)

    def _build(self, adaptive: bool) -> None:
        self.adaptive, kind = adaptive, AdaptiveLayer if adaptive else Layer
        self.stages = nn.ModuleList(kind(self.channels) for _ in range(self.layers))
        self.reader = nn.Linear(_FEATURES, self.channels) if adaptive else None

    @classmethod
    def pretrained(cls, name: Literal["general"] = "general") -> "TVNet":
        """The shipped network for any operator, trained on BSD400."""
        from torchtv.networks.saving import shipped  # which builds this class

        check_choice(name, "name", ("general",))
        return shipped("tvnet", TVNet)

    def _pose(
        self, f: Tensor, A: OperatorLike, bounds: Bounds | None, channels: Channels, inputs: Inputs
    ) -> Posed:
        if not self.adaptive and inputs.get("mu") is None and inputs.get("noise") is None:
            inputs = inputs | {"noise": 0.0}
        posed = super()._pose(f, A, bounds, channels, inputs)
        if len(shape := posed.problem.layout.shape) < 2:
            raise ValueError(f"TVNet takes images, got signals of shape {shape}")
        return posed

    def _plan(self, posed: Posed) -> Plan:
        problem, restore = normalised(posed.problem, balance=False)  # it has data steps
        layout, sigma, start = problem.layout, posed.sigma, problem.x0
        if start is None:
            start = tv_solution(problem, sigma) if self.adaptive else first_estimate(problem)
        unit = layout.length(start) / math.sqrt(math.prod(layout.shape) * layout.channels)
        if self._design != TVNET_4:
            spread = start - start.mean(layout.dims[1:], keepdim=True)
            varying = layout.dot(spread, spread) / (math.prod(layout.shape) * layout.channels)
            varying = varying + sigma.square() / problem.units.curvature
            least = (LEAST_NOISE * unit).square() + torch.finfo(unit.dtype).tiny ** 0.5
            unit = torch.where((top := _FAINTEST**2 * varying + least) < unit**2, top.sqrt(), unit)
        unit = torch.where(nonzero := unit > 0, unit, 1)
        variance = (sigma / unit).square() + (LEAST_NOISE * problem.data.gain).square()
        colour = problem.model.regularizer.channels == "coupled"
        setting = _Setting(problem, unit, nonzero, variance, colour)
        if self.adaptive:
            z, lasting = _smoothed(problem, start, start), _lasting_features(setting, start)
            u = data_step(problem, z, _START_PRECISION * variance)
        else:
            (u, z), lasting = _smooth_start(problem, start, _START_PRECISION * variance), []

        def layer(k: int, carried: Carried) -> Carried:
            (u, previous, z, update, memory), stage = carried, cast(Any, self.stages[k])
            momentum, log_precision = stage.momentum.to(u.dtype), stage.log_precision.to(u.dtype)
            inputs = [setting.planes(u), setting.planes(u - z), memory]
            if self.adaptive:
                with full_precision(u):
                    tuning = stage.tuning(self._embedding(setting, lasting, u - z, update))
                count = u.shape[1:-2].numel()
                inputs.append(Tuning(*(x.repeat_interleave(count, 0) for x in tuning)))
                momentum = momentum + tuning.momentum.view(variance.shape)
                log_precision = log_precision + tuning.log_precision.view(variance.shape)
            update, memory = in_pieces(stage, *inputs)
            update = weighted(problem, setting.image(update, u))
            z = u.lerp(previous, -momentum) - update
            fitted = data_step(problem, z, variance * log_precision.exp(), self.adaptive)
            return within_bounds(problem, fitted), u, z, update, memory

        return Plan((u, u, z, start - z, None), layer, restore=restore)

    def _embedding(
        self, setting: _Setting, lasting: list[Tensor], correction: Tensor, update: Tensor
    ) -> Tensor:
        """The last correction is the part of the error that A sees, so it tells its size."""
        assert self.reader is not None
        features = [*lasting, setting.log_size(correction), setting.log_size(update)]
        embedding = self.reader(torch.cat(features, 1).flatten(1).to(self.reader.weight.dtype))
        return embedding.tanh().to(update.dtype)

    @property
    def refines_tv(self) -> bool:
        return self.adaptive and self._design != TVNET_4

    def _record(self) -> Record:
        return super()._record() | {"design": self._design}

    def _restore(self, record: Record) -> None:
        check_same(record, self._record(), "layers")
        self._design = record["design"]

    def _upgrade(self, entries: Entries, prefix: str, is_whole: bool) -> None:
        if f"{prefix}stages.0.momentum" in entries:
            entries[prefix + KEY] = encoded(self._record() | {"design": TVNET_4})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        """Take the design of the weights, which their keys show."""
        adaptive = f"{prefix}reader.weight" in state_dict
        if adaptive != self.adaptive and f"{prefix}stages.0.momentum" in state_dict:
            like, training = next(self.parameters()), self.training
            with torch.random.fork_rng(devices=[]):
                self._build(adaptive)
            self.to(like).train(training).requires_grad_(like.requires_grad)
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, channels={self.channels}, adaptive={self.adaptive}"


def made_adaptive(plain: TVNet) -> TVNet:
    """An adaptive network to train on from a plain one; the coarse scale copies the fine one."""
    net = TVNet(layers=plain.layers, channels=plain.channels)
    for new, old in zip(net.stages, plain.stages):
        assert isinstance(new, AdaptiveLayer)
        weights = old.state_dict()
        new.load_state_dict(weights, strict=False)
        shared = {k: x for k, x in weights.items() if k.startswith(("analysis", "context"))}
        new.coarse.load_state_dict(shared, strict=False)
    return net


def _smoothed(problem: Problem, u: Tensor, ahead: Tensor) -> Tensor:
    """The longest stable step down the gradient of ‖Du‖²/2, taken from `ahead`."""
    return ahead - 2 / problem.prior.squared_norm * problem.prior.Lt(
        without_wrap(problem.prior.L(u))
    )


def _smooth_start(problem: Problem, start: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    """Approach the image of least ‖Du‖² that fits the data, by projected heavy-ball steps.

    Small filters remove coarse errors slowly, and this leaves few of them.
    """
    u = previous = z = data_step(problem, start, damping, preconditioned=False)
    for _ in range(_SMOOTHING_STEPS):
        z = _smoothed(problem, u, u.lerp(previous, -0.5))
        previous, u = u, data_step(problem, z, damping, preconditioned=False)
    return u, z


def _lasting_features(setting: _Setting, start: Tensor) -> list[Tensor]:
    """Logs of the noise, the sampling ratio, the typical slope, and A's gain on this image."""
    problem = setting.problem
    with full_precision(start):
        varying = (start - start.mean(problem.layout.dims[1:], keepdim=True)) / setting.unit
        seen, size = (
            problem.layout.length(problem.A(varying)) / problem.data.gain,
            problem.layout.length(varying),
        )
        squares = (problem.prior.L(varying).square() + (LEAST_NOISE / 10) ** 2).sum(0)
        return [
            (setting.variance / problem.data.gain.square()).log() / 4 + 2,
            problem.units.sampling_ratio.log() + 2,
            2 * squares.sqrt().sqrt().mean(problem.layout.dims, keepdim=True).log() + 3,
            ((seen + LEAST_NOISE) / (size + LEAST_NOISE) + LEAST_NOISE).log(),
        ]

"""The unrolled splitting with learned filters and a learned shrinkage."""

import math
import warnings
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchtv.automatic.noise import noise_level, stated_noise
from torchtv.common.checks import check_choice, check_count
from torchtv.common.tensors import full_precision
from torchtv.driver.loop import divergence
from torchtv.driver.solver import Number
from torchtv.kernels.grid import without_wrap
from torchtv.learn.inputs import is_colour, normalised
from torchtv.learn.layers import LEAST_NOISE, fit, results, run_layers, tv_solution, within_bounds
from torchtv.learn.tvnet_layers import AdaptiveLayer, Layer, Tuning
from torchtv.problem.inputs import one_call, without_offset
from torchtv.problem.model import NEUMANN_TV, Bounds, Model
from torchtv.problem.problem import Problem, first_estimate
from torchtv.regularizers.colour import from_opponent, to_opponent
from torchtv.regularizers.tv import TV
from torchtv.weights import shipped_weights

#: The shipped weights, and whether each set is adaptive.
PRETRAINED = {"general": ("tvnet_general", True), "compressive": ("tvnet", False)}
_COLOUR_TV = TV(boundary="neumann", channels="coupled")
_SMOOTHING_STEPS = 10
_START_PRECISION = 25.0  # the start is taken to be off by a fifth of that root mean square
_FEATURES = 6  # that `_embedding` reads


class _Setting(NamedTuple):
    """A problem, in the units that the layers work in."""

    problem: Problem
    #: The image's root mean square, or 1 where `nonzero` is False.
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


class TVNet(nn.Module):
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
        adaptive: start from a TV solution where the plain network starts from a smooth image,
            filter on two scales, and tune each layer to the noise and to the error that is left.

    >>> net = torchtv.TVNet.pretrained()
    >>> A = operators.PartialDCT((48, 64), ratio=0.25)
    >>> with torch.no_grad():
    ...     net(A(torch.rand(2, 48, 64)), A).shape
    torch.Size([2, 48, 64])
    """

    def __init__(self, *, layers: int = 13, channels: int = 16, adaptive: bool = False) -> None:
        super().__init__()
        check_count(layers, "layers")
        check_count(channels, "channels")
        self.layers, self.channels = layers, channels
        self._build(adaptive)

    def _build(self, adaptive: bool) -> None:
        self.adaptive, kind = adaptive, AdaptiveLayer if adaptive else Layer
        self.stages = nn.ModuleList(kind(self.channels) for _ in range(self.layers))
        self.reader = nn.Linear(_FEATURES, self.channels) if adaptive else None

    @classmethod
    def pretrained(cls, name: Literal["general", "compressive"] = "general") -> "TVNet":
        """A shipped network, trained on BSD400.

        Args:
            name: "general" is adaptive, and covers ratios from 1%, noise to 0.2, blur,
                downsampling, holes, coils and CT. "compressive" is a plain `TVNet()` for ratios
                of 10% to 50% and noise to 0.04.
        """
        check_choice(name, "name", tuple(PRETRAINED))
        stem, adaptive = PRETRAINED[name]
        with torch.random.fork_rng(devices=[]):
            net = cls(adaptive=True) if adaptive else cls()
        net.load_state_dict(shipped_weights(stem))
        return net.eval()

    def forward(
        self,
        f: Tensor,
        A: Any,
        *,
        noise: Number | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
        bounds: Bounds | None = None,
        channels: Literal["apart", "coupled"] | None = None,
        offset: bool = False,
    ) -> Tensor:
        """Reconstruct. Frames and volumes are filtered plane by plane.

        Args:
            f: the measurements.
            A: the operator.
            noise: the standard deviation of the noise in `f`. Without it, an adaptive network
                estimates it as `reconstruct` does, and a plain one assumes none.
            data_weight: a non-negative weight per measurement.
            x0: the images to start from.
            bounds: `(lower, upper)`, to which each layer's image is clamped.
            channels: "coupled" takes `(..., 3, H, W)` for colour images.
            offset: allow for an unknown constant in the readings.
        """
        inputs = {"data_weight": data_weight, "x0": x0}
        return self._images(f, A, False, noise, bounds, channels, offset, **inputs)[-1]

    def iterates(self, f: Tensor, A: Any, **options: Any) -> Tensor:
        """Every layer's image, `(layers, ..., H, W)`, for deep supervision."""
        return torch.stack(self._images(f, A, True, **options))

    def _images(
        self,
        f: Any,
        A: Any,
        every: bool,
        noise: Any = None,
        bounds: Any = None,
        channels: Any = None,
        offset: bool = False,
        **inputs: Any,
    ) -> list[Tensor]:
        with one_call():
            with full_precision(f):
                colour = is_colour(channels, A, f)
                if offset:
                    f, A, _ = without_offset(f, A, inputs.get("data_weight"))
                problem = Problem(
                    f, A, Model(_COLOUR_TV if colour else NEUMANN_TV, bounds), **inputs
                )
                layout = problem.layout
                if len(layout.shape) < 2:
                    raise ValueError(f"TVNet takes images, got signals of shape {layout.shape}")
                if problem.is_empty:
                    return [layout.unpack(problem.data.back_projection)] * self.layers
                problem.warn_if_blind_to_mean()
                problem, restored = normalised(problem, balance=False)  # it has data steps
                estimate = noise_level if self.adaptive else stated_noise
                sigma, start = estimate(problem.replace(x0=None), noise), problem.x0
                if start is None:
                    start = (
                        tv_solution(problem, sigma) if self.adaptive else first_estimate(problem)
                    )
                unit = layout.length(start) / math.sqrt(math.prod(layout.shape) * layout.channels)
                unit = torch.where(nonzero := unit > 0, unit, 1)
                variance = (sigma / unit).square() + (LEAST_NOISE * problem.data.gain).square()
            images = self._layers(_Setting(problem, unit, nonzero, variance, colour), start, every)
            return results(problem, [*map(restored, images)], divergence(self))

    def _layers(self, setting: _Setting, start: Tensor, every_layer: bool) -> list[Tensor]:
        problem, variance = setting.problem, setting.variance
        if self.adaptive:
            z, lasting = _smoothed(problem, start, start), _lasting_features(setting, start)
            u = fit(problem, z, _START_PRECISION * variance)
        else:
            (u, z), lasting = _smooth_start(problem, start, _START_PRECISION * variance), []

        def layer(k: int, carried: tuple[Any, ...]) -> tuple[Any, ...]:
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
            update, memory = stage(*inputs)
            update = setting.image(update, u)
            z = u.lerp(previous, -momentum) - update
            fitted = fit(problem, z, variance * log_precision.exp(), self.adaptive)
            return within_bounds(problem, fitted), u, z, update, memory

        return run_layers(layer, (u, u, z, start - z, None), self.layers, every_layer)

    def _embedding(
        self, setting: _Setting, lasting: list[Tensor], correction: Tensor, update: Tensor
    ) -> Tensor:
        """The last correction is the part of the error that A sees, so it tells its size."""
        assert self.reader is not None
        features = [*lasting, setting.log_size(correction), setting.log_size(update)]
        embedding = self.reader(torch.cat(features, 1).flatten(1).to(self.reader.weight.dtype))
        return embedding.tanh().to(update.dtype)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        """Take the design of the weights, so that either shipped network loads into the other."""
        adaptive = f"{prefix}reader.weight" in state_dict
        if adaptive != self.adaptive and f"{prefix}stages.0.momentum" in state_dict:
            warnings.warn(
                "these weights have another design, so loading them replaces the network's "
                f"parameters; make the optimiser afterwards, or build TVNet(adaptive={adaptive})",
                stacklevel=2,
            )
            like, training = next(self.parameters()), self.training
            with torch.random.fork_rng(devices=[]):
                self._build(adaptive)
            self.to(like).train(training).requires_grad_(like.requires_grad)
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, channels={self.channels}, adaptive={self.adaptive}"


def made_adaptive(plain: TVNet) -> TVNet:
    """An adaptive network to train on from a plain one; the coarse scale copies the fine one."""
    net = TVNet(layers=plain.layers, channels=plain.channels, adaptive=True)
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
    u = previous = z = fit(problem, start, damping, preconditioned=False)
    for _ in range(_SMOOTHING_STEPS):
        z = _smoothed(problem, u, u.lerp(previous, -0.5))
        previous, u = u, fit(problem, z, damping, preconditioned=False)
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

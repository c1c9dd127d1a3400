"""The unrolled splitting with learned filters and a learned shrinkage."""

import math
from importlib import resources
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from torchtv._checks import all_finite, check_count, check_positive
from torchtv._tensors import full_precision, is_concrete
from torchtv.driver.loop import divergence
from torchtv.kernels.grid import without_wrap
from torchtv.problem.conjugate_gradients import conjugate_gradients
from torchtv.problem.inputs import solving
from torchtv.problem.model import Model
from torchtv.problem.problem import Problem
from torchtv.problem.units import first_estimate
from torchtv.regularizers.tv import TV

_SMOOTHING_STEPS = 10
_LEAST_NOISE = 1e-3  # of the image's root mean square; keeps ill-conditioned operators stable
# These bring the filters' responses to order one, for images of root mean square 1.
_IMAGE_SCALE, _CORRECTION_SCALE = 4.0, 12.0


class _Filters(nn.Module):
    """3 × 3 filters stored as a matrix, the form that matrix-aware optimisers need."""

    def __init__(self, inputs: int, outputs: int, *, bias: bool, scale: float = 1.0) -> None:
        super().__init__()
        bound = scale / math.sqrt(9 * inputs)
        self.weight = nn.Parameter(torch.empty(outputs, 9 * inputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(outputs)) if bias else None

    def kernel(self) -> Tensor:
        return self.weight.unflatten(1, (3, 3, -1)).permute(0, 3, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        return conv2d(x, self.kernel(), self.bias, padding=1)


class _Layer(nn.Module):
    """One step u ← u − Sᵀ(v · gate(v)), where v = Ku + λ: IADM's λ is v − shrink(v) likewise."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.analysis = _Filters(2, channels, bias=False)
        self.context = nn.ModuleList(_Filters(channels, channels, bias=True) for _ in range(3))
        self.synthesis = _Filters(channels, 1, bias=False, scale=0.1)
        self.momentum = nn.Parameter(torch.tensor(0.3))
        #: The log of 1/variance of the error that is left, which weighs it against the noise.
        self.log_precision = nn.Parameter(torch.tensor(5.5))

    def forward(
        self, u: Tensor, correction: Tensor, memory: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        kernel = self.analysis.kernel()
        kernel = kernel - kernel.mean((2, 3), keepdim=True)  # like D, blind to constants
        x = torch.cat([_IMAGE_SCALE * (u - 1), _CORRECTION_SCALE * correction], 1)
        x = pad(x, (1, 1, 1, 1), mode="replicate").to(kernel.dtype)
        v = conv2d(x.contiguous(memory_format=torch.channels_last), kernel)
        first, second, third = self.context
        if memory is None:
            logit = third(second(first(v).abs()).relu())
        else:
            lam, logit = memory
            v = v + lam
            logit = logit + third(second(first(v).abs() + logit).relu())
        lam = v * torch.sigmoid(logit + 1)
        return self.synthesis(lam).to(u.dtype) / _IMAGE_SCALE, (lam, 0.7 * logit)


class TVNet(nn.Module):
    """TV's unrolled splitting with D widened to learned filters K and a learned shrinkage.

    From a smooth image that fits the data, each layer computes

        v = K(u, last data correction) + λ,   λ = v · gate(v),   z = u − Sᵀλ + momentum
        u = argmin ‖Au − f‖² + ε‖u − z‖²

    where the gate is a small convolutional network with values in (0, 1). The operator enters
    only through the exact data step, so one set of weights serves every operator and size.
    `net(f, A)` maps `(..., m)` to `(..., H, W)`, in any units. Channels, and real and imaginary
    parts, are filtered apart.

    >>> net = torchtv.TVNet.pretrained()
    >>> A = operators.PartialDCT((48, 64), ratio=0.25)
    >>> net(A(torch.rand(2, 48, 64)), A).shape
    torch.Size([2, 48, 64])
    """

    def __init__(self, *, layers: int = 13, channels: int = 16) -> None:
        super().__init__()
        check_count(layers, "layers")
        check_count(channels, "channels")
        self.layers, self.channels = layers, channels
        self.stages = nn.ModuleList(_Layer(channels) for _ in range(layers))

    @classmethod
    def pretrained(cls) -> "TVNet":
        """The shipped network, trained on BSD400 for ratios of 10% to 50% and mild noise."""
        from safetensors.torch import load

        with torch.random.fork_rng(devices=[]):
            net = cls()
        net.load_state_dict(
            load(resources.files(__package__).joinpath("tvnet.safetensors").read_bytes())
        )
        return net.eval()

    def forward(self, f: Tensor, A: Any, *, noise: float | Tensor = 0.0) -> Tensor:
        """Reconstruct. `noise` is the standard deviation of the noise in `f`, if it is known."""
        return self._images(f, A, noise, every_layer=False)[-1]

    def iterates(self, f: Tensor, A: Any, *, noise: float | Tensor = 0.0) -> Tensor:
        """Every layer's image, `(layers, ..., H, W)`, for deep supervision."""
        return torch.stack(self._images(f, A, noise, every_layer=True))

    def _images(self, f: Tensor, A: Any, noise: float | Tensor, every_layer: bool) -> list[Tensor]:
        check_positive(noise, "noise", or_zero=True)
        with solving(f):
            problem = Problem(f, A, Model(TV()), 1.0)
            layout = problem.layout
            if len(layout.shape) != 2:
                raise ValueError(f"TVNet cannot handle volumes, got shape {layout.shape}; use ADMM")
            if problem.is_empty:
                return [layout.unpack(problem.back_projection)] * self.layers
            problem.warn_if_blind_to_mean()
            start = first_estimate(problem)
            unit = problem.length(start) / math.sqrt(math.prod(layout.shape) * layout.channels)
            lit = unit > 0
            unit = torch.where(lit, unit, 1)
            variance = (layout.per_sample(noise, "noise") / unit).square()
            variance = variance + (_LEAST_NOISE * problem.gain).square()
            u, correction = _smooth_start(problem, start, 25 * variance)

        def planes(x: Tensor) -> Tensor:
            return (x / unit).flatten(0, 1)[:, None]

        previous, memory, images = u, None, []
        for index, stage in enumerate(self.stages):
            assert isinstance(stage, _Layer)
            update, memory = stage(planes(u), planes(correction), memory)
            z = u.lerp(previous, -stage.momentum.to(u.dtype)) - update.reshape(u.shape) * (
                unit * lit
            )
            previous, u = u, _fit(problem, z, variance * stage.log_precision.exp().to(u.dtype))
            correction = u - z
            if every_layer or index == self.layers - 1:
                images.append(layout.unpack(u))
        if is_concrete(u) and not all_finite(u):
            raise divergence(self)
        return images

    def extra_repr(self) -> str:
        return f"layers={self.layers}, channels={self.channels}"


def _fit(problem: Problem, z: Tensor, damping: Tensor) -> Tensor:
    with full_precision(z):
        if problem.data_step is not None:
            return problem.data_step(z, damping)
        return z + conjugate_gradients(problem, problem.f - problem.A(z), damping)[1]


def _smooth_start(problem: Problem, start: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    """Approach the image of least ‖Du‖² that fits the data, by projected heavy-ball steps.

    Small filters remove coarse errors slowly, and this leaves few of them.
    """
    tv = problem.tv
    u = previous = z = _fit(problem, start, damping)
    for _ in range(_SMOOTHING_STEPS):
        z = u.lerp(previous, -0.5) - 0.25 * tv.Dt(without_wrap(tv.D(u)))
        previous, u = u, _fit(problem, z, damping)
    return u, u - z

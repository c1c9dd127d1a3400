"""What every network is: one call, which poses the problem and runs the layers."""

from __future__ import annotations  # `torch.compile` cannot trace those of a nested function

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Unpack

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchtv.automatic.posing import Inputs, Mu, Needs, Posed, pose
from torchtv.common.checks import check_choice, check_count, report_unless_finite
from torchtv.common.internals import is_under_func
from torchtv.common.records import Record, Recorded, check_same
from torchtv.common.tensors import Number, full_precision
from torchtv.driver.loop import divergence
from torchtv.driver.running import returned
from torchtv.networks.inputs import Map, is_colour, unchanged
from torchtv.networks.judge import judged
from torchtv.networks.layers import within_bounds
from torchtv.networks.start import started
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.problem.inputs import one_call
from torchtv.problem.model import NEUMANN_TV, Bounds, Model
from torchtv.problem.problem import warn_if_blind_to_mean
from torchtv.regularizers.tv import TV

Channels = Literal["apart", "coupled"] | None
#: What one layer hands to the next; its first entry is the image.
Carried = tuple[Any, ...]

_COLOUR_TV = TV(boundary="neumann", channels="coupled")


class Options(Inputs, total=False):
    bounds: Bounds | None
    channels: Channels


class Plan(NamedTuple):
    """A network's layers for one problem."""

    first: Carried
    layer: Callable[[int, Carried], Carried]
    #: What follows the last layer.
    finish: Map = unchanged
    #: From the layers' images to the caller's.
    restore: Map = unchanged


class Network(Recorded):
    """A subclass says what its layers are, in `_plan`, and may pose the problem in its own way."""

    #: Whether its layers may run under autocast. Posing the problem never does.
    _autocasts = True

    def __init__(self, layers: int, checkpoint: bool) -> None:
        super().__init__()
        check_count(layers, "layers")
        self.layers, self.checkpoint = layers, checkpoint

    def forward(
        self,
        f: Tensor,
        A: OperatorLike,
        *,
        mu: Mu = None,
        noise: Number | None = None,
        weight: Tensor | None = None,
        data_weight: Tensor | None = None,
        x0: Tensor | None = None,
        offset: bool = False,
        bounds: Bounds | None = None,
        channels: Channels = None,
    ) -> Tensor:
        """Reconstruct images `(..., H, W)` from measurements `(..., m)`.

        Args:
            f: the measurements.
            A: a torchtv operator or a DeepInverse `LinearPhysics`.
            mu, noise: as in `reconstruct`. A network that sets its own μ takes `mu` for the noise
                at which `reconstruct` would choose it.
            weight, data_weight, x0, offset: as in `reconstruct`.
            bounds: `(lower, upper)`, to which each layer's image is clamped.
            channels: "coupled" takes `(..., 3, H, W)` for colour images.
        """
        options: Options = {"mu": mu, "noise": noise, "weight": weight, "data_weight": data_weight}
        options |= {"x0": x0, "offset": offset, "bounds": bounds, "channels": channels}
        return self._images(f, A, False, **options)[-1]

    def iterates(self, f: Tensor, A: OperatorLike, **options: Unpack[Options]) -> Tensor:
        """Every layer's image, `(layers, ..., H, W)`, with the options of the call."""
        return torch.stack(self._images(f, A, True, **options))

    @property
    def takes_noise(self) -> bool:
        return True

    @property
    def _is_training(self) -> bool:
        return self.training and torch.is_grad_enabled()

    @property
    def refines_tv(self) -> bool:
        """Whether it starts from TV's image, with a prior that may not suit every image."""
        return False

    def _images(
        self,
        f: Tensor,
        A: OperatorLike,
        every_layer: bool,
        bounds: Bounds | None = None,
        channels: Channels = None,
        **inputs: Unpack[Inputs],
    ) -> list[Tensor]:
        check_choice(channels, "channels", ("apart", "coupled", None))
        with one_call(None if self._autocasts else f):
            with full_precision(f):
                posed = self._pose(f, A, bounds, channels, inputs)
            if posed.is_mixed:
                alone = [
                    self._images(
                        f, A, every_layer, bounds, channels, **own | {"mu": inputs.get("mu")}
                    )
                    for f, A, own in posed.samples()
                ]
                return [*map(posed.stacked, zip(*alone))]
            if (problem := posed.problem).is_empty:
                return [problem.layout.unpack(problem.data.back_projection)] * self.layers
            warn_if_blind_to_mean(problem)
            return [posed.cropped(returned(problem, u)) for u in self._layers(posed, every_layer)]

    def _layers(self, posed: Posed, every_layer: bool) -> list[Tensor]:
        """The last layer's image, or every layer's."""
        with full_precision(posed.problem.f):
            posed, points = self._started(posed)
            first, layer, finish, restore = self._plan(posed)
        *images, last = self._run(layer, first, every_layer)
        report_unless_finite(last := finish(last), self._refuse)
        images, problem = [restore(u) for u in (*images, last)], posed.problem
        if points is None:
            return images
        if not self._is_training:
            images[-1] = judged(problem, problem.start, images[-1])
        return [within_bounds(problem, u + points) for u in images]

    def _started(self, posed: Posed) -> tuple[Posed, Tensor | None]:
        """With TV's image as the start, if it takes one; and the points that were taken out."""
        if not self.refines_tv or posed.problem.x0 is not None:
            return posed, None
        problem, points = started(posed.problem, posed.sigma)
        return posed._replace(problem=problem), points

    def _pose(
        self, f: Tensor, A: OperatorLike, bounds: Bounds | None, channels: Channels, inputs: Inputs
    ) -> Posed:
        model = Model(_COLOUR_TV if is_colour(channels, A, f) else NEUMANN_TV, bounds)
        return pose(f, A, model, Needs(noise_only=True, no_search=self._is_training), **inputs)

    def _plan(self, posed: Posed) -> Plan:
        raise NotImplementedError

    def _run(
        self, layer: Callable[[int, Carried], Carried], carried: Carried, every_layer: bool
    ) -> list[Tensor]:
        """The last layer's image, or every layer's. With `checkpoint`, memory grows as √layers."""
        count = self.layers

        def advance(carried: Carried, first: int, last: int) -> tuple[Carried, list[Tensor]]:
            kept = []
            for index in range(first, last):
                carried = layer(index, carried)
                kept += [carried[0]] if every_layer or index == count - 1 else []
            return carried, kept

        if not (self.checkpoint and torch.is_grad_enabled()):
            return advance(carried, 0, count)[1]
        if is_under_func(carried[0]):
            raise RuntimeError("checkpoints do not work under torch.func; pass checkpoint=False")
        # The first layer builds what the problem keeps, so a recomputed one does the same twice.
        (carried, images), stride = advance(carried, 0, 1), math.isqrt(count // 2) + 1
        for first in range(1, count, stride):
            span = first, min(first + stride, count)
            carried, kept = checkpoint(advance, carried, *span, use_reentrant=False)
            images = images + kept
        return images

    def _refuse(self) -> None:
        """For an image that is not finite."""
        divergence(self)()

    def _record(self) -> Record:
        return {"layers": self.layers}

    def _restore(self, record: Record) -> None:
        check_same(record, self._record(), *record)

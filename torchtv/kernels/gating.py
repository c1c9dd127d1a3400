"""The w-step of a gated shrinkage, with the bank of filters before it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from torchtv.common.devices import in_full_precision
from torchtv.kernels.dispatch import Draw, Family
from torchtv.kernels.filtering import convolve, is_small


class Gate(NamedTuple):
    """The weights of one layer, for K filters and C hidden channels."""

    squeeze: Tensor  # (C, K)
    #: Two 3 × 3 kernels for each channel, row by row, each followed by its bias.
    spread: Tensor  # (2, C, 10)
    mix: Tensor  # (C, C)
    expand: Tensor  # (K, C)
    relaxation: Tensor  # (K,)


def _example(draw: Draw, side: int) -> Callable[[], Sequence[Tensor]]:
    count, channels = 7, 5
    u, kernels = draw(2, 2, side - 1, side), draw(count, 3, 3)
    target = draw(2, 2, count, side - 1, side)
    ratio, floor, offset = draw(2), draw(2, count, 1, 1), draw(2, count, 1, 1)
    shapes = (channels, count), (2, channels, 10), (channels, channels), (count, channels), (count,)
    gate = Gate(*(draw(*shape) for shape in shapes))

    def call() -> Sequence[Tensor]:
        weights = [x - 0.4 - ((x - 0.4) % 2**-8).detach() for x in gate]  # which TF32 holds
        return [w_step(u, kernels - 0.5, target, ratio, floor + 0.1, offset, 3, *weights)]

    return call


family = Family(__name__, _example)


@family.differentiable
def w_step(
    u: Tensor,
    kernels: Tensor | None,
    target: Tensor | None,
    ratio: Tensor | None,
    floor: Tensor,
    offset: Tensor,
    size: int,
    *weights: Tensor,
) -> Tensor:
    """`splitting.next_target` for pictures `(N, parts, H, W)`, whose parts share their gate:

        v = Lu + ratio · (Lu − target),   a = log(floor + |v|²) + offset
        result = Lu − relaxation · sigmoid(−a − g(a)) · v

    g is the network of `Gate(*weights)`. `ratio` is `(N,)`. `floor` and `offset` are
    `(N, K, 1, 1)`, or have pixels too. Where a filter of this `size` crosses the edge, a is 0 and
    Lu stays. Lu is `(N, parts, K, H, W)`; without `kernels`, u is that already.
    """
    Lu = u if kernels is None else convolve(u.flatten(0, 1), kernels, 0).unflatten(0, u.shape[:2])
    gate, (height, width) = Gate(*weights), Lu.shape[-2:]
    v = Lu if target is None or ratio is None else Lu.lerp(target, -ratio.view(-1, 1, 1, 1, 1))
    counted = pad(
        Lu.new_ones(height - size + 1, width - size + 1), [(size - 1) // 2, size // 2] * 2
    )
    squares = floor
    for part in v.unbind(1):
        squares = squares.addcmul(part, part)
    a = (squares.log() + offset) * counted

    def mixed(matrix: Tensor, x: Tensor) -> Tensor:
        return in_full_precision(matrix.matmul, x.flatten(2)).unflatten(2, (height, width))

    def spread(rows: Tensor, x: Tensor) -> Tensor:
        kernels = rows[:, :9].unflatten(1, (1, 3, 3))
        return conv2d(x, kernels, rows[:, 9], padding=1, groups=len(rows)).relu()

    hidden = spread(gate.spread[1], mixed(gate.mix, spread(gate.spread[0], mixed(gate.squeeze, a))))
    share = torch.sigmoid(-(a + mixed(gate.expand, hidden)))
    return Lu.addcmul((share * (gate.relaxation[:, None, None] * counted))[:, None], v, value=-1)


def suits_kernels(u: Tensor, kernels: Tensor | None, ratio: Tensor | None, floor: Tensor) -> bool:
    """The twins take one threshold for each sample and filter, not for each pixel."""
    fits = (len(floor), *floor.shape[2:]) == (len(u), 1, 1)
    return (
        fits and (ratio is None or len(ratio) == len(u)) and (kernels is None or is_small(kernels))
    )

"""A prior that was learned from photographs can spoil a drawing, which TV recovers exactly.

Both images fit the readings. A network that has restored detail has made slopes steeper where TV
had some. One that has spoiled a drawing has strewn faint slopes everywhere, as noise would.
Choosing takes no second run and no branch, so a trace chooses as an eager call does.
"""

from torch import Tensor

from torchtv.common.tensors import divide, root
from torchtv.networks.start import slopes
from torchtv.problem.problem import Problem

# These were chosen on crops of BSD400's training images and on drawn shapes, 32 to 165 pixels wide,
# under twenty operators. `python -m benchmarks.networks drawings` shows what they leave.
_FAINT = 0.3  # times the difference of the two images: slopes below that hardly count
#: The doubt that photographs stay below, and that at which TV takes over.
_USUAL, _SPOILED = 1.1, 1.4


def judged(problem: Problem, tv: Tensor, image: Tensor) -> Tensor:
    """The network's image, or a blend that moves towards TV's as the doubt in it grows."""
    doubt = _doubt(problem, tv, image)
    return image.lerp(tv, ((doubt - _USUAL) / (_SPOILED - _USUAL)).clamp(0, 1))


def _doubt(problem: Problem, tv: Tensor, image: Tensor) -> Tensor:
    """It grows with the network's count of slopes over TV's, and with the roughness of its change.

    It falls if the slopes' sum has grown with their count.
    """
    layout, size = problem.layout, problem.layout.length(image - tv)
    ours, theirs = slopes(problem, image), slopes(problem, tv)

    def growth(new: Tensor, old: Tensor) -> Tensor:
        return divide(new.mean(layout.dims, True), old.mean(layout.dims, True))

    unit = _FAINT * size / layout.pixels**0.5
    count = growth(*[divide(x, unit).square().log1p() for x in (ours, theirs)])
    if_white = size * (problem.prior.grid.squared_norm / 2) ** 0.5
    roughness = divide(layout.length(slopes(problem, image - tv)), if_white)
    return count * root(divide(roughness, growth(ours, theirs)))

"""A prior that was learned from photographs can spoil a drawing, which TV recovers exactly.

Both images fit the readings, so the one with far fewer slopes is the likelier. Choosing takes no
second run and no branch, so a trace chooses as an eager call does.
"""

from torch import Tensor

from torchtv.common.tensors import divide
from torchtv.networks.start import slopes
from torchtv.problem.problem import Problem

# `python -m benchmarks.networks drawings` shows what these leave.
_FAINT = 0.3  # times the difference of the two images: slopes below that hardly count
#: The network's count of slopes over TV's: what photographs stay below, and where TV takes over.
_USUAL, _SPOILED = 1.3, 1.8


def judged(problem: Problem, tv: Tensor, image: Tensor) -> Tensor:
    """The network's image, or a blend that moves towards TV's as it has more slopes than that."""
    layout, change = problem.layout, (image - tv).detach()
    unit = _FAINT * layout.length(change) / layout.pixels**0.5
    ours, theirs = (
        divide(slopes(problem, u.detach()), unit).square().log1p().mean(layout.dims, keepdim=True)
        for u in (image, tv)
    )
    return image.lerp(tv, ((divide(ours, theirs) - _USUAL) / (_SPOILED - _USUAL)).clamp(0, 1))

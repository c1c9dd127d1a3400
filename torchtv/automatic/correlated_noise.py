"""How hard TV must smooth noise that neighbours share, read from the path of its minimisers.

Let r be what denoising removes at the level 1/μ, and let the level double. TV shrinks a feature in
proportion to the level until it is gone. So while all features last, r doubles, and ‖r‖² grows by
three times the squared norm of r's change. Features that vanish on the way add to that ratio. Noise
is many features of one size and strength, so the ratio peaks where they vanish together. This needs
no model of the noise's spectrum, which differs from camera to camera.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchtv.automatic.choosing_mu import lowest_point
from torchtv.common.tensors import divide, median
from torchtv.kernels import prox
from torchtv.kernels.grid import Grid

_DOUBLINGS = 7  # the first removes too little to see, and stands for a clean picture
_STEPS = 24  # at each level, from the minimiser before; 64 choose no better
_BLOCK = 16
_BLANK = 0.9  # the share of equal neighbours in a block that is clipped or drawn
# These were fitted on 1,696 pictures with simulated noise, mostly of cameras with and without noise
# reduction of their own, and on 553 clean ones. `benchmarks.noise` tests them on others.
_REACH = 2.0  # the middle of the last doubling, over the flat blocks' density
_PAST_PEAK = 1.2  # at the peak, some of the noise is still there
#: A texture vanishes at one level too. So the peak must be higher where r is uneven, for noise is
#: everywhere, and where r is much of the picture.
_PER_UNEVENNESS, _PER_SHARE = 0.2, 0.5


def level_and_noise(f: Tensor, grid: Grid, density: Tensor) -> tuple[Tensor, Tensor]:
    """The level for pictures (N, planes, *shape), and the root mean square of what it removes.

    `density` is the positive root power density of each one's flat blocks. The level is 0 for a
    clean picture, and is in the picture's units whatever the grid's factors.
    """
    grid, dims = grid._replace(neumann=True), tuple(range(2, f.ndim))
    ties = (f == f.roll(1, -1)).all(1, keepdim=True).to(f.dtype)
    f = (f - f.mean(dims, keepdim=True)) / density
    u, lam, done = f, f.new_zeros(len(dims), *f.shape), torch.zeros_like(density)
    levels = torch.stack([done + _REACH * 2 ** (0.5 - k) for k in range(_DOUBLINGS, -1, -1)])
    greys, removed = [], []
    for level in levels:
        u, lam = prox.prox(grid, f, lam, level / grid.gain, _STEPS, None, None, u, done)
        removed.append(_rms(r := f - u))
        # A camera's colour blotches outlast the level that suits the brightness, so that decides.
        greys.append(r.mean(1, keepdim=True))
    scores = _scores(greys, _block_means(ties) > _BLANK, _rms(f)).view_as(levels[1:])
    best = _PAST_PEAK * math.sqrt(2) * lowest_point(levels[:-1].log(), -scores).exp()
    nearest = (levels / best).log().abs().argmin(0)
    noise = torch.stack(removed).gather(0, nearest.view(1, -1, 1))
    return best * density * (scores.argmax(0) > 0), noise.view_as(density) * density


def _scores(removed: list[Tensor], blank: Tensor, variation: Tensor) -> Tensor:
    """For each doubling, the logarithm of the ratio, less the penalties."""
    sizes = torch.stack([_block_means(r.square()) for r in removed])
    changes = torch.stack([_block_means((new - old).square()) for old, new in pairwise(removed)])
    ranked = sizes[-2].masked_fill(blank, math.nan)
    quiet = ranked <= median(ranked)[..., None]

    def mean(x: Tensor, blocks: Tensor) -> Tensor:
        return divide((x * blocks).sum(-1, keepdim=True), blocks.sum(-1, keepdim=True))

    size = mean(sizes, ~blank)
    ratio = divide(size.diff(dim=0), mean(changes, ~blank))
    evenness = divide(mean(sizes, quiet), size)[1:]
    share = divide((size[1:] * size[:-1]) ** (1 / 4), variation)
    return (ratio * evenness**_PER_UNEVENNESS).log().nan_to_num(0, 0, 0) - _PER_SHARE * share.sqrt()


def _block_means(x: Tensor) -> Tensor:
    return avg_pool2d(x.flatten(1, -3), _BLOCK).flatten(1)


def _rms(x: Tensor) -> Tensor:
    return x.flatten(1).square().mean(1, keepdim=True).sqrt()

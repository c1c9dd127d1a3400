"""What the DCTs of a picture's flat blocks say of its noise: its strength, and how that grows.

This follows Ponomarenko et al., 2007, and Foi et al., 2008. No reading depends on the picture's
offset or units.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchtv.common.devices import is_plain
from torchtv.common.tensors import divide, median, white_noise

_BLOCK = 8
_FEWEST_BLOCKS, _FEWEST_ACROSS = 36, 4  # fewer cannot tell one model from another
MOST_PIXELS = 2**20  # of a sample; more only cost time
#: The variance at the darkest block over its rise to the brightest.
_FLOORS = (2.0, 1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015, 0.007)
_OUTLIER = 2.0  # standard deviations, beyond which a block is taken to hold texture
_EVIDENCE = 0.3  # in mean squared deviations, of which chance moves a few hundredths
#: Of the blocks that vary. On BSD400, a line had at most 0.18 of a clean picture's and at least
#: 0.28 of a noisy one's.
_AGREEING = 0.2
_FINE_STEPS = 0.1  # of the mean difference between neighbours; finer steps seldom tie
_MOST_TIES = 0.7  # reached at 0.2 photons a pixel; a drawing has more
LEAST_SIDE = 128  # a smaller picture seldom has flat regions that are several blocks wide
_FLAT_SHARE = 0.15  # of the blocks
_WHITE = 1.5  # binned by 2, white noise keeps its root density, and a scene doubles its own


class Variance(NamedTuple):
    """σ² · (1 + slope · (signal − centre)), per sample. Where no line fits, σ and slope are 0."""

    sigma: Tensor
    slope: Tensor
    centre: Tensor
    #: The bracket at the darkest block.
    least: Tensor

    def relative(self, signal: Tensor) -> Tensor:
        return (1 + self.slope * (signal - self.centre)).maximum(self.least)


def has_enough_blocks(planes: Tensor) -> bool:
    down, across = (size // _BLOCK for size in planes.shape[-2:])
    return min(down, across) >= _FEWEST_ACROSS and planes.shape[1] * down * across >= _FEWEST_BLOCKS


def sample_of(planes: Tensor) -> Tensor:
    """Of pictures (N, planes, H, W), as much as the estimates need."""
    return excerpt(planes[:, :: max(1, planes.shape[1] // 16)])


def excerpt(images: Tensor) -> Tensor:
    """Tiles from all over large pictures or volumes (N, planes, *shape), put side by side."""
    shrink = (MOST_PIXELS / images[0].numel()) ** (1 / (images.ndim - 2))
    for axis, size in enumerate(images.shape[2:], 2):
        count, there = round(size * shrink / LEAST_SIDE) or 1, size // LEAST_SIDE
        if count < there:
            starts = (LEAST_SIDE * int((k + 0.5) * there / count) for k in range(count))
            images = torch.cat([images.narrow(axis, start, LEAST_SIDE) for start in starts], axis)
    return images


def _blocks(planes: Tensor, step: int) -> Tensor:
    return planes.unfold(2, _BLOCK, step).unfold(3, _BLOCK, step).flatten(1, 3)


def _powers(blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The squares of the orthonormal DCT, and each coefficient's two frequencies."""
    k = torch.arange(_BLOCK, device=blocks.device).to(blocks.dtype)
    basis = (k[:, None] * (k + 0.5) * (math.pi / _BLOCK)).cos()
    basis = basis / basis.norm(dim=1, keepdim=True)
    centred = (blocks - blocks.mean((-2, -1), keepdim=True)).flatten(-2)
    return (centred @ torch.kron(basis, basis).mT).square(), k[:, None], k


def _mean_over(powers: Tensor, band: Tensor) -> Tensor:
    return powers @ (band.flatten().to(powers.dtype) / band.sum())


def _top(planes: Tensor) -> Tensor:
    return planes == planes.amax((1, 2, 3), keepdim=True)


def _at_limits(planes: Tensor) -> Tensor:
    return _top(planes) | (planes == planes.amin((1, 2, 3), keepdim=True))


def _sums(planes: Tensor, side: int, step: int) -> Tensor:
    """Over squares. An axis at a time, this is several times faster than `avg_pool2d`."""
    return planes.unfold(2, side, step).sum(-1).unfold(3, side, step).sum(-1)


def _clipped(at_limit: Tensor, binning: int, step: int) -> Tensor:
    """The blocks in which more than a few pixels are at a limit."""
    side = _BLOCK * binning
    return _sums(at_limit.float(), side, step * binning).flatten(1) > 0.05 * side**2


def affine_variance(planes: Tensor, counts: bool) -> Variance:
    """The line that most blocks' variances lie on, if it fits more of them than a constant does.

    It needs no such evidence for `counts`, or where a few darkest blocks have no noise at all.
    """
    overlap = 2 if planes[0].numel() < LEAST_SIDE**2 else 1  # a small picture has few flat blocks
    blocks = _blocks(planes, step := _BLOCK // overlap)
    powers, down, across = _powers(blocks)
    fine = down + across >= _BLOCK - 2
    means, variances = blocks.mean((-2, -1)), _mean_over(powers, fine)
    white = _mean_over(powers, ~fine & (down + across > 1)) < _OUTLIER * variances
    used = white & ~_clipped(_top(planes), 1, step)
    low = means.masked_fill(~used, math.inf).amin(1, keepdim=True).nan_to_num(0, 0)
    darkest = planes.amin((1, 2, 3))[:, None]
    black = (blocks.amax((-2, -1)) == darkest).any(1, keepdim=True)
    low = torch.zeros_like(low) if counts else darkest.where(black, low)
    span = means.masked_fill(~used, -math.inf).amax(1, keepdim=True).nan_to_num(0, 0, 0) - low
    places = divide(means - low, span).clamp(0, 1)
    shapes = torch.stack([torch.ones_like(places), *(places + floor for floor in _FLOORS)])
    precision = (fine.sum() / 2).sqrt()  # the logarithm of a mean of n squares has variance 2/n
    scores = (variances / shapes).log().masked_fill(~used, math.nan) * precision
    level = scores.nanquantile(0.3, -1, keepdim=True)
    for _ in range(4):  # mean shift, to the densest level
        level = scores.where((scores - level).abs() < _OUTLIER, math.nan).nanmean(-1, keepdim=True)
    # Texture can only add variance, so a block below the line counts against it for more.
    costs = (
        (scores - level).clamp(-2 * _OUTLIER, _OUTLIER).square().nanmean(-1).nan_to_num(math.inf)
    )
    cost, best = costs[1:].min(0)
    dark = black[:, 0] if (blank := has_blank_background(planes)) is None else black[:, 0] & ~blank
    evidence = -math.inf if counts else torch.where(dark, -_EVIDENCE, _EVIDENCE)
    agreeing = ((scores - level).abs() < _OUTLIER).sum(-1)[1:].gather(0, best[None])[0]
    enough = agreeing >= (_AGREEING * (variances > 0).sum(1)).clamp_min(_FEWEST_BLOCKS)
    found = (enough & (cost < costs[0] - evidence))[:, None].to(means)
    floors = torch.stack([means.new_full((), floor) for floor in _FLOORS])
    floor, centre = floors[best][:, None], means.mean(1, keepdim=True)
    typical = floor + divide(centre - low, span).clamp(0, 1)
    scale = (level[1:, :, 0].gather(0, best[None]).mT / precision).exp().nan_to_num(0, 0)
    parts = found * (scale * typical).sqrt(), divide(found, span * typical), found * centre
    return Variance(*(x[..., None, None] for x in (*parts, (floor / typical).clamp_max(1))))


def white_noise_level(planes: Tensor) -> Tensor:
    """σ per sample, if the flat blocks hold white noise; else 0."""
    fine, middle = (flat_density(planes, binning) for binning in (1, 2))
    return fine * (middle <= _WHITE * fine)


def flat_density(planes: Tensor, binning: int) -> Tensor:
    """The σ of white noise as strong as the flattest blocks are, after this binning.

    Half the coefficients pick the blocks and the others measure, which avoids a bias.
    """
    step = _BLOCK if binning == 1 else _BLOCK // 2
    binned = planes if binning == 1 else avg_pool2d(planes, binning) * binning
    powers, down, across = _powers(_blocks(binned, step))
    order, odd = down + across, (down + across) % 2 == 1
    band = order >= _BLOCK if binning == 1 else (order >= 2) & (order < _BLOCK - 2)
    roughness = _mean_over(powers, odd & (order > 1))
    unused = (roughness == 0) | _clipped(_at_limits(planes), binning, step)
    shown: Tensor | int = roughness.shape[1]
    if (blank := has_blank_background(planes)) is not None:
        hidden = _clipped(planes == 0, binning, step) & blank[:, None]
        unused, shown = unused | hidden, (~hidden).sum(1, keepdim=True)
    count = math.ceil(_FLAT_SHARE * roughness.shape[1])
    flattest = roughness.masked_fill(unused, math.inf).topk(count, largest=False).indices
    measured = _mean_over(powers, band & ~odd).masked_fill(unused, math.nan).gather(1, flattest)
    beyond = torch.arange(count, device=planes.device) >= _FLAT_SHARE * shown
    return median(measured.masked_fill(beyond, math.nan)).nan_to_num(0).sqrt()


def has_blank_background(planes: Tensor) -> Tensor | None:
    """Per sample, whether as many blocks as count for flat hold only zeros; None if none has."""
    blank = _sums(planes.abs(), _BLOCK, _BLOCK).flatten(1) == 0
    blank = blank.sum(1) > _FLAT_SHARE * blank.shape[1]
    return None if is_plain(blank) and not blank.any() else blank


def dithered(planes: Tensor) -> Tensor:
    """Low counts spread over their steps: equal neighbours would pass for a noise-free region."""
    steps = planes.diff().abs()
    quantum = steps.masked_fill(steps == 0, math.inf).amin((1, 2, 3), keepdim=True)
    coarse = quantum > _FINE_STEPS * steps.mean((1, 2, 3), keepdim=True)
    if is_plain(coarse) and not coarse.any():
        return planes
    ties = (steps == 0).to(planes.dtype)
    noisy = ties.mean((1, 2, 3), keepdim=True) < _MOST_TIES
    blank = avg_pool2d(pad(ties, (0, 1), value=1.0), 5, 1, 2, count_include_pad=False) == 1
    uniform = torch.erf(white_noise(planes.shape[1:], planes) / math.sqrt(2)) / 2
    return torch.where(coarse & noisy & ~blank, planes + quantum * uniform, planes)

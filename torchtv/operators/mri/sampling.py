"""Sampling masks for `Fourier`. Each includes the zero frequency."""

import math

import torch
from torch import Tensor

from torchtv.common.checks import check_count, check_finite, check_positive, image_shape
from torchtv.common.tensors import as_float, divide, generator, is_tracked
from torchtv.operators.sensing.rows import row_count

_LEAK = 1e-3  # of a learned mask; its square is lost in the rounding of float32


def variable_density_mask(
    shape: tuple[int, ...],
    ratio: float = 0.25,
    *,
    decay: float = 2.0,
    seed: int | None = 0,
    centered: bool = False,
) -> Tensor:
    """Random frequencies k, drawn with weight ∝ (1 + ‖k‖/k₀)^(−decay); k₀ is 2% of Nyquist.

    Returns a mask of `shape` with round(ratio · pixels) entries set. `centered` must match
    that of `Fourier`.

    >>> int(operators.variable_density_mask((20, 20), ratio=0.25).sum())
    100
    """
    check_positive(decay, "decay", or_zero=True)
    axes = torch.meshgrid(*map(torch.fft.fftfreq, image_shape(shape)), indexing="ij")
    radius = torch.stack(axes).square().sum(0).sqrt()
    return _place(_draw(radius, (1 + radius / 0.01) ** -decay, ratio, 0.0, seed), centered)


def cartesian_mask(
    shape: tuple[int, ...],
    ratio: float = 0.25,
    *,
    center: float = 0.08,
    seed: int | None = 0,
    centered: bool = False,
) -> Tensor:
    """Whole columns: the lowest `center` share of them, and uniformly random ones up to `ratio`.

    Returns a mask of `shape`. `centered` must match that of `Fourier`.

    >>> int(operators.cartesian_mask((10, 20), ratio=0.25)[0].sum())
    5
    """
    check_positive(center, "center", or_zero=True)
    shape = image_shape(shape)
    radius = torch.fft.fftfreq(shape[-1]).abs()
    columns = _draw(radius, torch.ones_like(radius), ratio, center, seed)
    return _place(columns.expand(shape).clone(), centered)


def radial_mask(shape: tuple[int, ...], spokes: int = 32, *, centered: bool = False) -> Tensor:
    """Lines through the zero frequency at angles πj/spokes, rounded to the grid.

    Returns a mask of `shape` (H, W). `centered` must match that of `Fourier`.

    >>> int(operators.radial_mask((9, 9), spokes=2).sum())
    17
    """
    check_count(spokes, "spokes")
    if len(image_shape(shape)) != 2:
        raise ValueError(f"shape must be (H, W) for a radial mask, got {shape}")
    angles = torch.arange(spokes) * math.pi / spokes
    directions = torch.stack([angles.sin(), angles.cos()])
    directions /= directions.abs().amax(0)  # reach the edge of k-space
    reach = max(shape) // 2
    steps = torch.arange(-reach, reach + 1)[:, None] / max(shape)
    mask = torch.zeros(shape, dtype=torch.bool)
    down, across = ((steps * d * n).round().long() % n for d, n in zip(directions, shape))
    mask[down, across] = True
    return _place(mask, centered)


def learned_mask(
    scores: Tensor, ratio: float, *, explore: bool = False, centered: bool = False, ndim: int = 2
) -> Tensor:
    """A mask of the highest `scores`, through which gradients reach every one of them.

    AᴴA holds the *square* of a mask, whose derivative is zero at zero. So the gradient of the
    square goes straight through to each entry's chance, sigmoid(score − threshold), and the root
    is returned. While gradients are recorded, that is 0.001 where it is otherwise 0. Add noise
    before the mask, and train through `IADM` or `FTVCS`, which are linear in that square.

    Args:
        scores: real `(..., H, W)`, usually an `nn.Parameter`.
        ratio: the share of entries that are 1.
        explore: draw by those chances, as training must: only leaving a sample out shows its worth.
        centered: as for `Fourier`; it tells where the zero frequency is.
        ndim: the number of image axes.

    >>> operators.learned_mask(torch.tensor([[3.0, 1.0], [2.0, 4.0]]), ratio=0.5)
    tensor([[1., 0.],
            [0., 1.]])
    """
    scores = as_float(scores, "scores")
    if scores.is_complex() or scores.ndim < ndim:
        raise ValueError(f"scores must be real with {ndim} image axes, got {tuple(scores.shape)}")
    check_finite(scores, "scores")
    flat, shape = scores.flatten(-ndim), scores.shape[-ndim:]
    drawn = flat.detach() + torch.rand_like(flat).logit(1e-6) if explore else flat.detach()
    mean = torch.arange(shape.numel(), device=flat.device).view(shape) == 0
    drawn = drawn.masked_fill(_place(mean, centered).flatten(), math.inf)
    kept, best = drawn.topk(row_count(ratio, flat.shape[-1]))
    mask = torch.zeros_like(flat).scatter(-1, best, 1.0)
    if is_tracked(scores):
        chance = (flat.detach() - kept[..., -1:]).sigmoid()
        slope, change = chance * (1 - chance), flat - flat.detach()
        # The threshold moves with the scores, since the number of samples is fixed.
        change = change - divide((slope * change).sum(-1, True), slope.sum(-1, True))
        mask = (mask.clamp_min(_LEAK**2) + slope * change).sqrt()
    return mask.view(scores.shape)


def _draw(radius: Tensor, weight: Tensor, ratio: float, center: float, seed: int | None) -> Tensor:
    """Draw without replacement, by ranking weights divided by exponential variates."""
    count = row_count(ratio, radius.numel())
    uniform = torch.rand(radius.numel(), generator=generator(seed), device="cpu").to(radius.device)
    score = weight.flatten() / -uniform.log()
    certain = min(count, max(1, round(center * radius.numel())))
    score[radius.flatten().topk(certain, largest=False).indices] = math.inf
    mask = torch.zeros(radius.numel(), dtype=torch.bool)
    mask[score.topk(count).indices] = True
    return mask.view(radius.shape)


def _place(mask: Tensor, centered: bool) -> Tensor:
    return torch.fft.fftshift(mask) if centered else mask

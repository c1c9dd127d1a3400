"""How good an image is: by the model, and against a reference."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torchtv.common.checks import broadcasts_to, check_choice, check_positive, check_same_device
from torchtv.common.tensors import as_float, as_tensor, pad_dims, real_dtype
from torchtv.problem.model import PLAIN_TV, FidelityName, Model, check_mu, is_exact
from torchtv.problem.problem import Problem
from torchtv.regularizers.base import Regularizer

# Wang et al.'s.
_C1, _C2 = 0.01**2, 0.03**2
_WINDOWS = {"wang": [math.exp(-(k**2) / (2 * 1.5**2)) for k in range(-5, 6)], "fastmri": [1.0] * 7}
#: The span of a picture in [0, 1]: at least five of 255 grey levels, and at most a noisy one's.
_UNIT_RANGE = 0.02, 1.5
_DIP = 0.01  # of the maximum; a magnitude that was resampled may reach this far below zero
Peak = float | Tensor | None
Convention = Literal["wang", "fastmri"]


def objective(
    u: Tensor,
    f: Tensor,
    A: Any,
    mu: float | Tensor,
    *,
    regularizer: Regularizer | None = None,
    weight: Tensor | None = None,
    data_weight: Tensor | None = None,
    fidelity: FidelityName = "l2",
) -> Tensor:
    """Σᵢ weightᵢ‖Dᵢu‖ + (μ/2)‖Au − f‖² per sample, or the variant that the options describe.

    Maps images `(*batch, H, W)` and their measurements to `batch`.

    >>> u = torch.tensor([[0.0, 1.0]])
    >>> torchtv.objective(u, u, operators.Identity((1, 2)), mu=500)
    tensor(2.)
    """
    u = as_float(u, "u")
    model = Model(PLAIN_TV if regularizer is None else regularizer, None, fidelity)
    check_mu(mu)
    problem = Problem(f, A, model, weight=weight, data_weight=data_weight, exact=is_exact(mu))
    mu = problem.layout.per_sample(1.0 if is_exact(mu) else mu, "mu")
    like = problem.layout.example
    if u.shape != like.shape or (u.is_complex() and not like.is_complex()):
        raise ValueError(
            f"u must be like the back-projection of f, {like.dtype} of shape {tuple(like.shape)}, "
            f"got {u.dtype} of shape {tuple(u.shape)}"
        )
    check_same_device(u, "u", like, "f")
    value = problem.objective(problem.layout.pack(u.to(like.dtype)), mu)
    return value.reshape(problem.layout.batch)


def relative_error(u: Tensor, reference: Tensor, *, ndim: int = 2) -> Tensor:
    """‖u − reference‖/‖reference‖ over the last `ndim` dimensions: `(*batch, H, W)` to `batch`.

    >>> torchtv.relative_error(torch.full((2, 2), 1.5), torch.ones(2, 2))
    tensor(0.5000)
    """
    error, reference = _difference(u, reference, ndim)
    dims = tuple(range(-ndim, 0))
    size = torch.linalg.vector_norm(reference, dim=dims)
    return torch.linalg.vector_norm(error, dim=dims) / size.masked_fill(
        size == 0, torch.finfo(real_dtype(size)).tiny
    )


def psnr(
    u: Tensor,
    reference: Tensor,
    *,
    peak: Peak = None,
    ndim: int = 2,
    channel_axis: int | None = None,
    convention: Convention = "wang",
) -> Tensor:
    """10 log₁₀(peak²/mean|u − reference|²) in dB: `(*batch, H, W)` to `batch`.

    Args:
        u: the images.
        reference: their truth.
        peak: the range of the values: a number, or a tensor with one per sample. By default it is
            the largest value of an integer type. For floats it is 1, unless a reference plainly has
            another range, above 1.5 or below 0.02; then it is that range, counted from 0 or below.
        ndim: the number of an image's dimensions.
        channel_axis: the axis of the colours, which then count as one image.
        convention: "fastmri" compares magnitudes, and its default peak is the reference's
            maximum. For its scores of a volume, give the slices' axis as `channel_axis`.

    >>> torchtv.psnr(torch.full((2, 2), 0.1), torch.zeros(2, 2)).round()
    tensor(20.)
    """
    x, y, peak = _compared(u, reference, peak, ndim, channel_axis, convention)
    dims = tuple(range(-ndim - 1, 0)) if ndim else None  # 0 takes all as one image
    return -10 * ((x - y).abs() / peak).square().mean(dims).log10()


def ssim(
    u: Tensor,
    reference: Tensor,
    *,
    peak: Peak = None,
    ndim: int = 2,
    channel_axis: int | None = None,
    convention: Convention = "wang",
) -> Tensor:
    """The mean structural similarity of Wang et al. (2004), with the options of `psnr`.

    The window is their Gaussian of 11 pixels with σ = 1.5, wherever it fits whole. "fastmri" has a
    box of 7 pixels and sample variances. Complex images are compared by their magnitudes.

    >>> float(torchtv.ssim(torchtv.phantom(32), torchtv.phantom(32)).round(decimals=4))
    1.0
    """
    check_choice(ndim, "ndim", (1, 2, 3))
    x, y, peak = _compared(u, reference, peak, ndim, channel_axis, convention)
    x, y = torch.broadcast_tensors(*((z.abs() if z.is_complex() else z) / peak for z in (x, y)))
    window = _WINDOWS[convention]
    dims, size = tuple(range(-ndim, 0)), len(window)
    if min(x.shape[-ndim:]) < size:
        raise ValueError(
            f"ssim needs at least {size} pixels along each of the last {ndim} axes, got shape "
            f"{tuple(x.shape)}; put any colours first, or pass channel_axis"
        )
    level = y.detach().mean(dims, keepdim=True)  # taken off, so that the variances do not cancel
    x, y = x - level, y - level
    means = torch.stack([x, y, x * x + y * y, x * y])
    for dim in dims:
        parts = (
            w * means.narrow(dim, k, means.shape[dim] - size + 1) for k, w in enumerate(window)
        )
        means = sum(parts, next(parts)) / sum(window)
    mean_x, mean_y, squares, product = means
    c2 = _C2 * (1 - size**-ndim if convention == "fastmri" else 1)  # as if the variances grew
    structure = (2 * (product - mean_x * mean_y) + c2) / (squares - mean_x**2 - mean_y**2 + c2)
    mean_x, mean_y = mean_x + level, mean_y + level
    brightness = (2 * mean_x * mean_y + _C1) / (mean_x**2 + mean_y**2 + _C1)
    return (structure * brightness).mean((-ndim - 1, *dims))


def _compared(
    u: Any, reference: Any, peak: Peak, ndim: int, channel_axis: int | None, convention: str
) -> tuple[Tensor, Tensor, Tensor | float]:
    """Both as floats `(*batch, channels, *shape)`, and the peak in a form that fits them."""
    check_choice(convention, "convention", tuple(_WINDOWS))
    given = as_tensor(u, "u"), as_tensor(reference, "reference")
    x, y = (as_float(z, "u") for z in given)
    _difference(x, y, ndim)
    if channel_axis is not None:
        if not (x.ndim > ndim and -x.ndim <= channel_axis < x.ndim):
            raise ValueError(f"u of shape {tuple(x.shape)} has no channel_axis {channel_axis}")
        x, y = (z.expand(x.shape).movedim(channel_axis, -ndim - 1) for z in (x, y))
    else:
        x, y = x.unsqueeze(-ndim - 1), y.unsqueeze(-ndim - 1)
    if convention == "fastmri":
        x, y = (z.abs() if z.is_complex() else z for z in (x, y))
        peak = y.detach().amax(tuple(range(-ndim - 1, 0))) if peak is None else peak
    if peak is None and (peak := _peak_of_type(*given)) is None:
        return x, y, plain_peak(y, ndim + 1 if ndim else y.ndim)
    check_positive(peak, "peak")
    if not isinstance(peak, Tensor):
        return x, y, peak
    batch = x.shape[: -ndim - 1]
    if peak.ndim > len(batch) and peak.shape[len(batch) :].numel() == 1:  # it kept its dimensions
        peak = peak.reshape(peak.shape[: len(batch)])
    elif peak.ndim < len(batch) and peak.shape == batch[: peak.ndim]:  # one for all of a sample
        peak = pad_dims(peak, len(batch) - peak.ndim)
    if not broadcasts_to(peak.shape, batch):
        raise ValueError(
            f"peak must be a number, or one per sample of shape {tuple(batch)}; "
            f"got {tuple(peak.shape)}"
        )
    return x, y, pad_dims(peak.to(x.device), ndim + 1)


def comparable(u: Tensor, reference: Tensor) -> Tensor:
    """For a real reference: a complex image's magnitude, or its real part if that has signs."""
    if reference.is_complex() or not u.is_complex():
        return u
    low, high = reference.amin((-2, -1), True), reference.amax((-2, -1), True)
    return torch.where(low < -_DIP * high, u.real, u.abs())


def plain_peak(reference: Tensor, ndim: int) -> Tensor:
    """1 for an image that may lie in [0, 1], or else its range; with its `ndim` axes kept."""
    y, dims = reference.detach(), tuple(range(-ndim, 0))
    y = y.abs() if y.is_complex() else y
    span = y.amax(dims, keepdim=True).relu() + (-y.amin(dims, keepdim=True)).relu()
    return torch.where((span > _UNIT_RANGE[1]) | ((span > 0) & (span <= _UNIT_RANGE[0])), span, 1)


def _peak_of_type(*images: Tensor) -> float | None:
    whole = [x for x in images if not (x.is_floating_point() or x.is_complex())]
    tops = {torch.iinfo(x.dtype).max for x in whole if x.dtype != torch.bool and x.itemsize <= 2}
    return max(map(float, tops), default=None)  # wider integers are lists of numbers, not pictures


def _difference(u: Tensor, reference: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    u, reference = as_float(u, "u"), as_float(reference, "reference")
    if ndim > u.ndim:
        raise ValueError(
            f"ndim counts an image's dimensions, got {ndim} for u of shape {tuple(u.shape)}; "
            "for signals, pass ndim=1"
        )
    if u.shape[-ndim:] != reference.shape[-ndim:] or not broadcasts_to(reference.shape, u.shape):
        raise ValueError(
            f"reference must have the shape of u, {tuple(u.shape)}, got {tuple(reference.shape)}"
        )
    check_same_device(u, "u", reference, "reference")
    return u - reference, reference

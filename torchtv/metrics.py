"""How good an image is: by the model, and against a reference."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import broadcasts_to, check_choice, check_positive, check_same_device
from torchtv.common.tensors import as_float, real_dtype
from torchtv.problem.model import FidelityName, Model, chosen_regularizer
from torchtv.problem.problem import problem_and_mu
from torchtv.regularizers.base import Regularizer

# Wang et al.'s.
_WINDOW = [math.exp(-(k**2) / (2 * 1.5**2)) for k in range(-5, 6)]
_C1, _C2 = 0.01**2, 0.03**2


def objective(
    u: Tensor,
    f: Tensor,
    A: Any,
    mu: float | Tensor,
    *,
    tv: Regularizer | None = None,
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
    model = Model(chosen_regularizer(tv, regularizer), None, fidelity)
    problem, mu = problem_and_mu(f, A, model, mu, weight=weight, data_weight=data_weight)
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


def psnr(u: Tensor, reference: Tensor, *, peak: float = 1.0, ndim: int = 2) -> Tensor:
    """10 log₁₀(peak²/mean|u − reference|²) in dB over the last `ndim` dimensions.

    Maps `(*batch, H, W)` to `batch`.

    >>> torchtv.psnr(torch.full((2, 2), 0.1), torch.zeros(2, 2)).round()
    tensor(20.)
    """
    check_positive(peak, "peak")
    error, _ = _difference(u, reference, ndim)
    return -10 * (error.abs() / peak).square().mean(tuple(range(-ndim, 0))).log10()


def ssim(u: Tensor, reference: Tensor, *, peak: float = 1.0, ndim: int = 2) -> Tensor:
    """The mean structural similarity of Wang et al. (2004): `(*batch, H, W)` to `batch`.

    The window is their Gaussian of 11 pixels with σ = 1.5, wherever it fits whole. `peak` is the
    range of the values. Complex images are compared by their magnitudes.

    >>> float(torchtv.ssim(torchtv.phantom(32), torchtv.phantom(32)).round(decimals=4))
    1.0
    """
    check_positive(peak, "peak")
    check_choice(ndim, "ndim", (1, 2, 3))
    _difference(u, reference, ndim)
    x, y = (as_float(z, "u") for z in (u, reference))
    x, y = torch.broadcast_tensors(*((z.abs() if z.is_complex() else z) / peak for z in (x, y)))
    dims, size = tuple(range(-ndim, 0)), len(_WINDOW)
    if min(x.shape[-ndim:]) < size:
        raise ValueError(
            f"ssim needs at least {size} pixels along each of the last {ndim} axes, got shape "
            f"{tuple(x.shape)}; put any colours first"
        )
    level = y.detach().mean(dims, keepdim=True)  # taken off, so that the variances do not cancel
    x, y = x - level, y - level
    means = torch.stack([x, y, x * x + y * y, x * y])
    for dim in dims:
        parts = (
            w * means.narrow(dim, k, means.shape[dim] - size + 1) for k, w in enumerate(_WINDOW)
        )
        means = sum(parts, next(parts)) / sum(_WINDOW)
    mean_x, mean_y, squares, product = means
    structure = (2 * (product - mean_x * mean_y) + _C2) / (squares - mean_x**2 - mean_y**2 + _C2)
    mean_x, mean_y = mean_x + level, mean_y + level
    return (structure * (2 * mean_x * mean_y + _C1) / (mean_x**2 + mean_y**2 + _C1)).mean(dims)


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

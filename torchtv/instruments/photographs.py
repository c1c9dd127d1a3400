"""Restoring photographs: denoising, deblurring and inpainting."""

from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchtv._checks import broadcasts_to
from torchtv._signatures import with_options_of
from torchtv._tensors import as_float, as_tensor, is_concrete
from torchtv.automatic.reconstruction import Mu, SolveOptions, plan, reconstruct
from torchtv.driver.solver import Number
from torchtv.operators.imaging.blur import Blur
from torchtv.operators.imaging.pixels import Identity, Mask
from torchtv.problem.inputs import solving
from torchtv.problem.model import NEUMANN_TV
from torchtv.solvers.denoising_layer import denoised


@with_options_of(reconstruct)
def denoise(
    y: Tensor, *, mu: Mu = None, noise: Number | None = None, **options: Unpack[SolveOptions]
) -> Tensor:
    """Remove noise from images `(..., H, W)`. Without `mu` or `noise`, its level is estimated.

    The options are those of `reconstruct`. The default TV has Neumann boundaries, and couples the
    channels of `(..., 3, H, W)` only if you pass `tv=TV(boundary="neumann", channels="coupled")`.

    It is a layer too: gradients reach `y`, `mu` and `weight`. They are those of the minimiser, and
    come from one linear solve. With `tol=0` they pass through the iterations.

    >>> x = torchtv.phantom(64)
    >>> bool(torchtv.psnr(torchtv.denoise(x + 0.1 * torch.randn(64, 64)), x) > 25)
    True
    """
    with solving(y):
        chosen = plan(y, Identity(_shape(y)), mu, noise, **_for_photographs(options))
        return denoised(*chosen[:3], **chosen.run)


@with_options_of(reconstruct)
def deblur(
    y: Tensor,
    kernel: Any,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    **options: Unpack[SolveOptions],
) -> Tensor:
    """Undo the convolution of images `(..., H, W)` with a known `kernel`, centred at `size // 2`.

    Light from beyond the border falls on the photograph too, so that scene is solved for and then
    cropped. The kernel is used as given: divide it by its sum to keep the brightness. The options
    are those of `denoise`.

    >>> y = operators.Blur(torch.ones(5, 5) / 25, (64, 64), "valid")(torchtv.phantom(64))
    >>> torchtv.deblur(y, torch.ones(5, 5) / 25).shape
    torch.Size([60, 60])
    """
    kernel, (height, width) = as_float(kernel, "kernel"), _shape(y)
    if kernel.ndim < 2:
        raise ValueError(f"kernel must have shape (..., h, w), got {tuple(kernel.shape)}")
    down, across = (size - 1 for size in kernel.shape[-2:])
    top, left = down // 2, across // 2
    options = _for_photographs(options)
    if (weight := options.get("weight")) is not None:
        weight = as_float(weight, "weight")
        if weight.shape[-2:] == (height, width):  # it goes on beyond the border as it ends
            rows = (torch.arange(height + down, device=weight.device) - top).clamp(0, height - 1)
            columns = (torch.arange(width + across, device=weight.device) - left).clamp(
                0, width - 1
            )
            options["weight"] = weight[..., rows, :][..., columns]
    if isinstance(y, Tensor) and not isinstance(kernel, torch.nn.Parameter):
        kernel = kernel.to(y.device)
    A = Blur(kernel, (height + down, width + across), "valid")
    scene = reconstruct(y, A, mu=mu, noise=noise, **options)
    return scene[..., top : top + height, left : left + width]


@with_options_of(reconstruct)
def inpaint(
    y: Tensor,
    known: Any,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    **options: Unpack[SolveOptions],
) -> Tensor:
    """Fill in images `(..., H, W)` where `known` is False, whatever they hold there.

    `known` broadcasts against `y`. The options are those of `denoise`.

    >>> x, known = torchtv.phantom(64), torch.rand(64, 64) < 0.8
    >>> bool(torchtv.psnr(torchtv.inpaint(x * known, known), x) > 22)
    True
    """
    known, shape = as_tensor(known, "known") != 0, tuple(np.shape(y))
    if not broadcasts_to(known.shape, shape):
        raise ValueError(
            f"known must broadcast to the shape of y, {shape}, got {tuple(known.shape)}"
        )
    if is_concrete(known) and not known.any():
        raise ValueError("known is False everywhere; it must be True at the good pixels")
    known = known.expand(*known.shape[:-2], *_shape(y))
    A = Mask(known.to(y.device) if isinstance(y, Tensor) else known)
    return reconstruct(y, A, mu=mu, noise=noise, **_for_photographs(options))


def _shape(y: Any) -> tuple[int, int]:
    shape = tuple(np.shape(y))
    if len(shape) < 2:
        raise ValueError(
            f"y must have shape (..., H, W), got {shape}; for a signal, use reconstruct"
        )
    if len(shape) > 2 and shape[-1] in (3, 4) and shape[-3] > 4:
        raise ValueError(
            f"y has shape {shape}, which looks like (H, W, colours); "
            "put the colours first, as with y.movedim(-1, -3)"
        )
    return shape[-2], shape[-1]


def _for_photographs(options: SolveOptions) -> SolveOptions:
    given = options.get("tv") is not None or options.get("regularizer") is not None
    return options if given else {**options, "tv": NEUMANN_TV}

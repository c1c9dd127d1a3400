"""Restoring pictures and stacks: denoising, deblurring and inpainting."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch
from torch import Tensor

from torchtv.automatic.posing import Mu
from torchtv.common.checks import broadcasts_to, check_fixed, check_positive
from torchtv.common.tensors import Number, as_float, as_tensor, cropped, is_concrete
from torchtv.operators.base import Operator
from torchtv.operators.imaging.blur import scene_blur, widened
from torchtv.operators.imaging.pixels import Identity, Mask
from torchtv.problem.inputs import one_call
from torchtv.problem.model import NEUMANN_TV, Model
from torchtv.regularizers.tv import TV
from torchtv.solvers.denoiser import denoised
from torchtv.solvers.reconstruction import SolveOptions, plan, reconstruct

_MOST_CHANNELS = 4
_PER_PIXEL = ("data_weight", "x0", "weight")


def denoise(
    y: Tensor,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    channel_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    **options: Unpack[SolveOptions],
) -> Tensor:
    """Remove noise from images `(..., H, W)`. Without `mu` or `noise`, it is estimated.

    The noise may grow with the brightness, or be correlated, as a camera's is. `channel_axis` names
    the axis of the colours, which then share their edges; arrays with as many axes as `y` have
    them there too. `spacing` gives a pixel's size along each
    axis; three sizes make `y` a volume `(..., D, H, W)`. The other options are those of
    `reconstruct`, and the default TV has Neumann boundaries.

    It is a layer too: gradients reach `y`, `mu` and `weight`. They are those of the minimiser, and
    come from one linear solve. With `tol=0` they pass through the iterations.

    >>> x = torchtv.phantom(64)
    >>> bool(torchtv.psnr(torchtv.denoise(x + 0.1 * torch.randn(64, 64)), x) > 25)
    True
    """
    axes = _axes(y, channel_axis, spacing)
    y = axes.arranged(y)
    with one_call(y):
        chosen = plan(y, Identity(y.shape[-axes.ndim :]), mu, noise, **axes.with_prior(options))
        return axes.restored(denoised(*chosen[:3], **chosen.run))


def deblur(
    y: Tensor,
    kernel: Any,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    channel_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    **options: Unpack[SolveOptions],
) -> Tensor:
    """Undo the convolution of images `(..., H, W)` with a known `kernel`, centred at `size // 2`.

    Light from beyond the border falls on the photograph too, so that scene is solved for and then
    cropped. The kernel is used as given: divide it by its sum to keep the brightness. The options
    are those of `denoise`; with a `spacing` of three sizes, the kernel is a volume too.

    >>> y = operators.Blur(torch.ones(5, 5) / 25, (64, 64), "valid")(torchtv.phantom(64))
    >>> torchtv.deblur(y, torch.ones(5, 5) / 25).shape
    torch.Size([60, 60])
    """
    axes, kernel = _axes(y, channel_axis, spacing), as_float(kernel, "kernel")
    y, chosen = axes.arranged(y), axes.with_prior(options)
    shape = y.shape[-axes.ndim :]
    if channel_axis is not None and kernel.ndim == y.ndim:
        sizes = {1, y.shape[-axes.ndim - 1]}
        # One that fits only with its colours first, or is of one colour then, stays as it is.
        if kernel.shape[channel_axis] in sizes and kernel.shape[-axes.ndim - 1] != 1:
            kernel = axes.arranged(kernel)
    A, inside = scene_blur(
        kernel if isinstance(kernel, torch.nn.Parameter) else kernel.to(y.device), shape
    )
    for name in ("weight", "x0"):
        if np.shape(chosen.get(name, 0))[-axes.ndim :] == shape:
            chosen[name] = widened(as_float(chosen[name], name), inside, A.shape)
    return axes.restored(cropped(reconstruct(y, A, mu=mu, noise=noise, **chosen), inside))


def inpaint(
    y: Tensor,
    known: Any,
    *,
    mu: Mu = None,
    noise: Number | None = None,
    channel_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    **options: Unpack[SolveOptions],
) -> Tensor:
    """Fill in images `(..., H, W)` where `known` is False, whatever they hold there.

    `known` broadcasts against `y`, and may lack its `channel_axis`. The options are those of
    `denoise`.

    >>> x, known = torchtv.phantom(64), torch.rand(64, 64) < 0.8
    >>> bool(torchtv.psnr(torchtv.inpaint(x * known, known), x) > 22)
    True
    """
    axes, known = _axes(y, channel_axis, spacing), as_tensor(known, "known") != 0
    y = axes.arranged(y)
    if channel_axis is not None and known.ndim >= axes.ndim:
        known = axes.arranged(known) if known.ndim == y.ndim else known.unsqueeze(-axes.ndim - 1)
    A = mask_of(known.to(y.device), y.shape, axes.ndim)
    return axes.restored(reconstruct(y, A, mu=mu, noise=noise, **axes.with_prior(options)))


def mask_of(known: Tensor, shape: Sequence[int], ndim: int) -> Operator:
    if not broadcasts_to(known.shape, tuple(shape)):
        raise ValueError(
            f"known must broadcast to the shape of y, {tuple(shape)}, got {tuple(known.shape)}"
        )
    if is_concrete(known) and not known.any():
        raise ValueError("known is False everywhere; it must be True at the good pixels")
    return Mask(known.expand(*known.shape[:-ndim], *shape[-ndim:]), ndim=ndim)


def axis_weights(spacing: Sequence[float] | None, shape: Sequence[int]) -> tuple[float, ...] | None:
    """A difference over a longer step is a gentler slope."""
    if spacing is None:
        return None
    if np.ndim(spacing) != 1 or len(spacing) not in (2, 3):
        raise ValueError(f"spacing must give a size for each of 2 or 3 axes, got {spacing}")
    check_positive(min(spacing), "each spacing")
    steps = [step for step, size in zip(spacing, shape) if size > 1]  # the others have no slopes
    return None if len(set(steps)) < 2 else tuple(min(steps) / step for step in spacing)


class _Axes(NamedTuple):
    """Between the caller's order and the solvers', which has the channels just before the image."""

    ndim: int
    channel: int | None
    weights: tuple[float, ...] | None
    shape: tuple[int, ...]
    #: The masked entries of a NumPy masked array.
    hidden: Tensor | None

    def arranged(self, y: Any) -> Tensor:
        if not isinstance(y, Tensor):
            y = as_float(y.filled(0) if np.ma.isMaskedArray(y) else y, "y")
        return y if self.channel is None else y.movedim(self.channel, -self.ndim - 1)

    def restored(self, u: Tensor) -> Tensor:
        return u if self.channel is None else u.movedim(-self.ndim - 1, self.channel)

    def with_prior(self, options: SolveOptions) -> dict[str, Any]:
        coupled = TV(boundary="neumann", channels="coupled") if self.channel is not None else None
        R = Model(options.get("regularizer") or coupled or NEUMANN_TV).regularizer
        R = R.with_axis_weights(self.weights) if self.weights else R
        given: Any = {k: self.beside(x) if k in _PER_PIXEL else x for k, x in options.items()}
        if self.hidden is not None:
            weight = given.get("data_weight")
            weight = 1 if weight is None else as_float(weight, "data_weight")
            given["data_weight"] = weight * ~self.beside(self.hidden)
        return given | {"regularizer": R}

    def beside(self, x: Any) -> Any:
        """An array with the picture's axes is laid out like the picture, if it fits that way."""
        if self.channel is None or x is None or np.ndim(x) != len(self.shape):
            return x
        return self.arranged(x) if broadcasts_to(np.shape(x), self.shape) else x


def _axes(y: Any, channel_axis: int | None, spacing: Sequence[float] | None) -> _Axes:
    check_fixed(spacing, "spacing")
    shape, ndim = tuple(np.shape(y)), 2 if spacing is None else int(np.size(spacing))
    if len(shape) < ndim + (channel_axis is not None):
        wanted = "C, " * (channel_axis is not None) + "D, " * (ndim - 2)
        raise ValueError(
            f"y must have shape (..., {wanted}H, W), got {shape}; for a signal, use reconstruct"
        )
    if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
        raise ValueError(f"channel_axis must be an axis of y, of shape {shape}; got {channel_axis}")
    if (
        channel_axis is None
        and len(shape) > 2
        and shape[-1] in (1, 3, 4)
        and shape[-3] > _MOST_CHANNELS
    ):
        raise ValueError(
            f"y has shape {shape}, which looks like (H, W, colours); "
            "pass channel_axis=-1, or put the colours first, as with y.movedim(-1, -3)"
        )
    sizes = [n for k, n in enumerate(shape) if channel_axis not in (k, k - len(shape))]
    is_masked = not isinstance(y, Tensor) and np.ma.is_masked(y)
    hidden = torch.from_numpy(np.ma.getmaskarray(y).copy()) if is_masked else None
    return _Axes(ndim, channel_axis, axis_weights(spacing, sizes[-ndim:]), shape, hidden)


def binned(x: Tensor, side: int) -> Tensor:
    """The mean of each whole cell of `side` × `side` pixels."""
    if side > min(x.shape[-2:]):
        raise ValueError(f"cells of {side} pixels do not fit an image of {tuple(x.shape[-2:])}")
    cells = torch.nn.functional.avg_pool2d(x.reshape(-1, *x.shape[-2:]), side)
    return cells.view(*x.shape[:-2], *cells.shape[-2:])


def dark_level(psf: Tensor) -> float:
    """The mean of the darkest corner, which the light of one point does not reach."""
    height, width = (max(1, size // 50) for size in psf.shape[-2:])
    bands = (psf[..., :height, :], psf[..., -height:, :])
    return min(float(x.mean()) for band in bands for x in (band[..., :width], band[..., -width:]))

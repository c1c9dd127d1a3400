"""An image denoiser as a regulariser's prox."""

import inspect
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torchtv.common.checks import check_count
from torchtv.common.internals import unwrapped
from torchtv.common.tensors import divide
from torchtv.kernels import norms
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.prior import Prior

Denoiser = Callable[..., Tensor]

_LEVEL_NAMES = ("sigma", "noise", "noise_level", "ths")
#: The noise level for a threshold. An automatic run's thresholds fall from the contrast to a tenth
#: of it, so the levels fall from about the error of its start.
_LEVEL = 0.25


class DenoiserPrior(Regularizer):
    """Your module as the prox, w = denoiser(u + λ/β), in any solver: ADMM-Net, or plug and play.

    It has no penalty, so a solver seeks a fixed point, from TV's image or `x0`. To make sure of
    one, it draws each w a little towards that start, unless μ and β are given. `Unrolled` does not.

    Args:
        denoiser: a module or function from `(N, C, H, W)` to that shape, or a list with a module
            for each layer of `Unrolled`. It is told the noise level as by `PlugAndPlay`.
        planes: its C; by default the outputs of its last convolution, or 1. With 2 it sees the
            parts of a complex image together, and with 3 or more the colours of `(..., C, H, W)`.

    >>> prior = torchtv.DenoiserPrior(torch.nn.Conv2d(1, 1, 3, padding=1))
    >>> net, A = torchtv.Unrolled(torchtv.IADM(regularizer=prior), 3), operators.PartialDCT((8, 8))
    >>> net(A(torch.rand(2, 8, 8)), A).shape
    torch.Size([2, 8, 8])
    """

    gain_rate, has_penalty = 0.03, False

    def __init__(
        self, denoiser: Denoiser | Sequence[nn.Module], *, planes: int | None = None
    ) -> None:
        super().__init__()
        if isinstance(denoiser, Sequence | nn.ModuleList):
            self.denoiser: Denoiser = nn.ModuleList(denoiser)
            self.layer_count, each = len(denoiser), list(denoiser)
        else:
            self.denoiser, each = denoiser, [cast(nn.Module, denoiser)]
        self._levels = [level_argument(x) for x in each]
        self.planes = _outputs(each[0]) if planes is None else planes
        check_count(self.planes, "planes")
        self.channels = "coupled" if self.planes > 2 else "apart"

    def analyze(self, u: Tensor) -> Tensor:
        return u.unsqueeze(1)

    def synthesize(self, v: Tensor) -> Tensor:
        return v.squeeze(1)

    def is_convolution(self) -> bool:
        return True

    def prox(self, v: Tensor, threshold: Tensor, layer: int | None = None) -> Tensor:
        if self.layer_count is not None and layer is None:
            raise ValueError("a denoiser for each layer needs Unrolled; give a solver one for all")
        denoiser = self.denoiser if layer is None else cast(nn.ModuleList, self.denoiser)[layer]
        rank = v.ndim - 2 - (self.channels == "coupled")
        mean = threshold.mean(tuple(range(1, v.ndim)), keepdim=True).expand(
            v.shape[0], *[-1] * (v.ndim - 1)
        )
        x = torch.stack([v.real, v.imag], 1) if v.is_complex() else v
        if self.planes == 2 and not v.is_complex():
            raise ValueError("a denoiser with 2 planes takes complex images; these are real")
        if self.planes > 2 and v.shape[2] != self.planes:
            raise ValueError(f"the denoiser takes {self.planes} colours, got {v.shape[2]}")
        images = x.reshape(-1, self.planes, *v.shape[-rank:])
        levels = mean.view(-1, 1).expand(-1, x.shape[1:-rank].numel() // self.planes).flatten()
        clean = denoised(denoiser, self._levels[layer or 0], images, _LEVEL * levels).reshape(
            x.shape
        )
        clean = torch.complex(*clean.unbind(1)) if v.is_complex() else clean
        # A weight per pixel: no change for 0, and at most a double one.
        return v + (clean - v) * divide(2 * threshold, threshold + mean)

    def fused(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        return _WithoutPenalty(self, like, weight, complex)


class _WithoutPenalty(Prior):
    """It counts as much as TV, and a run stops by its steps alone."""

    is_pointwise = True

    def strength(self, contrast: Tensor) -> Tensor | float:
        return self.mean_weight

    def penalties(self, field: Tensor) -> Tensor:
        return torch.zeros_like(field)

    def averages(
        self, x: Tensor, lam: Tensor, step: Tensor, unit: Tensor, coverage: Tensor | None
    ) -> norms.Averages:
        means = norms.averages(self.grid, x, None, step, unit, None, coverage)
        return means._replace(gaps=torch.zeros_like(unit))


def denoised(denoiser: Denoiser, argument: str | None, x: Tensor, levels: Tensor) -> Tensor:
    """In the precision of its weights. `argument` is its `level_argument`."""
    weights = denoiser.parameters() if isinstance(denoiser, nn.Module) else iter(())
    given, dtype = x, next(weights, x).dtype
    x, levels = x.to(dtype), levels.to(dtype)
    if argument is None:
        clean = denoiser(x)
    else:
        clean = denoiser(x, **{argument: levels}) if argument else denoiser(x, levels)
    if not isinstance(clean, Tensor) or clean.shape != x.shape:
        raise ValueError(
            f"denoiser must return the shape that it takes, {tuple(x.shape)}, "
            f"got {tuple(clean.shape) if isinstance(clean, Tensor) else type(clean).__name__}"
        )
    return clean.to(given.dtype)


def _outputs(denoiser: object) -> int:
    parts = denoiser.modules() if isinstance(denoiser, nn.Module) else ()
    return [
        1,
        *(x.out_channels for x in parts if isinstance(x, nn.Conv1d | nn.Conv2d | nn.Conv3d)),
    ][-1]


def level_argument(denoiser: Denoiser) -> str | None:
    """The keyword for the noise level, "" for the second position, or None if it takes none."""
    if not callable(denoiser) or isinstance(denoiser, type):
        raise TypeError(f"denoiser must be a module or a function, got {denoiser!r}")
    denoiser = unwrapped(denoiser)
    try:
        signature = inspect.signature(getattr(denoiser, "forward", denoiser))
    except ValueError:  # a built-in function
        return None
    for index, argument in enumerate(list(signature.parameters.values())[1:]):
        positional = argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        named = argument.name in _LEVEL_NAMES
        if index == 0 and positional and (named or argument.default is argument.empty):
            return ""
        if named:
            return argument.name
    return None

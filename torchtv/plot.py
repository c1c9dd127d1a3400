"""Figures for a paper. Each function returns a Matplotlib figure; `savefig` writes it."""

import math
import textwrap
from collections.abc import Mapping

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from torch import Tensor, nn

from torchtv.common.files import as_text
from torchtv.common.tensors import Number, as_float
from torchtv.driver.solution import Solution
from torchtv.metrics import comparable, plain_peak, psnr
from torchtv.networks.unrolled import Unrolled
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.regularizers.filters import Filters

__all__ = ["compare", "convergence", "filters", "schedule"]

_INCHES, _LETTERS, _COLUMNS = 2.3, 28, 5  # a panel, a line of its title, and a row of them
_LINE = 0.17  # inches, of text in 10 points
_ZOOM, _INSET = 5, 0.42  # the image over the enlarged part; and the inset over the panel
_OUTLIERS = 0.002  # of the errors may saturate their scale
_SYMBOLS = {"mu": "μ", "beta": "β", "tau": "τ", "rho": "ρ"}
_ORANGE = "#f5a623"


def compare(
    images: Mapping[str, Tensor],
    reference: Tensor | None = None,
    *,
    peak: float | None = None,
    zoom: bool | tuple[int, int] = True,
    errors: bool = True,
    columns: int | None = None,
) -> Figure:
    """Images side by side on one scale, each with its PSNR and its error if there is a reference.

    Args:
        images: by name, each `(H, W)` or `(3, H, W)`. A stack shows its middle, and a complex
            image its magnitude.
        reference: their truth, which comes first.
        peak: the range of the values; by default as in `psnr`.
        zoom: the row and column to enlarge; by default where the first image has most detail.
        errors: whether to show the error maps.
        columns: the panels in a row; by default up to five.

    >>> x = torchtv.phantom(32)
    >>> torchtv.plot.compare({"noisy": x + 0.1 * torch.randn_like(x)}, x).savefig("figure.pdf")
    """
    if not images:
        raise ValueError("images is empty; give at least one, by name")
    x = None if reference is None else _plane(reference, "reference")
    panels = [(_title(name), _plane(u, name)) for name, u in images.items()]
    if x is not None:
        panels = [(name, comparable(u, x)) for name, u in panels]
        scores = [psnr(u, x, peak=peak, ndim=x.ndim) for _, u in panels]
        panels = [(f"{name}\n{score:.2f} dB", u) for (name, u), score in zip(panels, scores)]
        panels.insert(0, ("Reference", x))
    first = _real(panels[0][1])
    span = peak or float(
        max(plain_peak(u, u.ndim).max() for _, u in panels[: 1 if x is not None else None])
    )
    black = float(first.min()) if first.min() < -0.1 * span and x is not None else 0.0
    place = _busiest(first) if zoom is True else zoom

    columns = columns or math.ceil(len(panels) / math.ceil(len(panels) / _COLUMNS))
    bands, depth = math.ceil(len(panels) / columns), 1 + (x is not None and errors)
    tall = _INCHES * min(max(0.3, *(u.shape[-2] / u.shape[-1] for _, u in panels)), 2)
    heading = 0.1 + _LINE * max(name.count("\n") + 1 for name, _ in panels)
    figure = Figure(
        (_INCHES * columns + 0.7 * (depth - 1), bands * (depth * tall + heading)),
        layout="constrained",
    )
    grid = figure.subplots(bands * depth, columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for k, (name, u) in enumerate(panels):
        axes = grid[k // columns * depth, k % columns]
        _draw(axes, (_real(u) - black) / span, place if u.shape[-2:] == first.shape[-2:] else False)
        axes.set_title(name, fontsize=10, parse_math=False)
    if x is not None and errors:
        maps = torch.stack(
            [(u - x).abs().reshape(-1, *x.shape[-2:]).mean(0) for _, u in panels[1:]]
        )
        top = float(maps.flatten().kthvalue(math.ceil((1 - _OUTLIERS) * maps.numel())).values)
        for k, error in enumerate(maps, start=1):
            axes = grid[k // columns * depth + 1, k % columns]
            drawn = axes.imshow(
                error.numpy(), cmap="magma", vmin=0, vmax=top or float(maps.max()) or span
            )
        figure.colorbar(drawn, ax=grid, label="absolute error", shrink=0.6, extend="max", pad=0.01)
    return figure


def convergence(solutions: Mapping[str, Solution]) -> Figure:
    """The objective above the lowest that any reaches, by iteration and by time.

    The solutions need `history=True`. A batch's objectives are summed.

    >>> A = operators.PartialDCT((16, 16))
    >>> found = torchtv.solve(A(torchtv.phantom(16)), A, mu=100, history=True)
    >>> torchtv.plot.convergence({"reconstruct": found}).savefig("figure.png")
    """
    curves = {}
    for name, solution in solutions.items():
        if (history := solution.history) is None:
            raise ValueError(f"{name} has no history; solve it with history=True")
        values = history.objective.detach().cpu().double().reshape(len(history.time), -1).sum(1)
        curves[name] = values, torch.as_tensor(history.time).cpu()
    lowest = min(values.min() for values, _ in curves.values())
    titles = [*map(_title, curves)]
    legend_height = sum(_LINE * (title.count("\n") + 1.5) for title in titles) + _LINE
    figure = Figure((10, max(3.2, legend_height)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for values, seconds in curves.values():
        excess = ((values - lowest) / (lowest.abs() or 1)).masked_fill(values == lowest, torch.nan)
        left.loglog(range(1, len(values) + 1), excess.numpy())
        right.loglog(seconds.numpy(), excess.numpy())
    left.set(xlabel="iteration", ylabel="objective over the lowest, minus 1")
    right.set(xlabel="seconds")
    legend = figure.legend(left.lines, titles, loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


@torch.no_grad()
def schedule(net: Unrolled, f: Tensor, A: OperatorLike, *, noise: Number | None = None) -> Figure:
    """The μ, β and τ that each layer uses on these measurements, with a line for each sample.

    >>> A, net = operators.PartialDCT((16, 16)), torchtv.Unrolled(torchtv.IADM(), 5)
    >>> torchtv.plot.schedule(net, A(torchtv.phantom(16)), A).savefig("figure.png")
    """
    if not hasattr(net, "schedule"):
        raise TypeError(f"net must be an Unrolled network, got {type(net).__name__}")
    values = net.schedule(f, A, noise=noise)
    figure = Figure((3 * len(values), 2.5), layout="constrained")
    for axes, (name, x) in zip(figure.subplots(1, len(values), squeeze=False)[0], values.items()):
        axes.plot(range(1, len(x) + 1), x.reshape(len(x), -1).cpu().numpy(), "o-", markersize=3)
        is_wide = x.min() > 0 and x.max() > 10 * x.min()
        axes.set(
            title=_SYMBOLS.get(name, name), xlabel="layer", yscale="log" if is_wide else "linear"
        )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


@torch.no_grad()
def filters(net: nn.Module | Tensor) -> Figure:
    """The filters of a network or a solver, or patterns `(K, h, w)`, each on a scale of its own.

    >>> torchtv.plot.filters(torchtv.Unrolled.pretrained()).savefig("figure.png")
    """
    kernels = (net if isinstance(net, Tensor) else _kernels(net)).detach().cpu().float()
    kernels = kernels.reshape(-1, *torch.atleast_2d(kernels[0]).shape[-2:])
    rows = math.ceil(len(kernels) / (columns := min(len(kernels), 12)))
    figure = Figure((0.75 * columns, 0.75 * rows), layout="constrained")
    for axes in (grid := figure.subplots(rows, columns, squeeze=False)).flat:
        axes.set_axis_off()
    for axes, kernel in zip(grid.flat, kernels):
        top = float(kernel.abs().max())
        axes.imshow(kernel.numpy(), cmap="RdBu", vmin=-top, vmax=top)
    return figure


def _kernels(net: nn.Module) -> Tensor:
    if (prior := next((x for x in net.modules() if isinstance(x, Filters)), None)) is None:
        raise ValueError(f"{type(net).__name__} holds no Filters to show")
    mean = prior.kernels.mean(tuple(range(1, prior.kernels.ndim)), keepdim=True)
    return prior.kernels - mean * prior.zero_mean


def _title(name: str) -> str:
    return textwrap.fill(as_text(str(name)), _LETTERS)


def _plane(image: Tensor, name: str) -> Tensor:
    image = torch.as_tensor(image).detach().cpu()
    is_whole = image.dtype in (torch.uint8, torch.uint16)
    image = as_float(image, name) / (torch.iinfo(image.dtype).max if is_whole else 1)
    if image.ndim < 2:
        raise ValueError(f"{name} must be an image (H, W), got shape {tuple(image.shape)}")
    while image.ndim > 2 and image.shape[:-2] != (3,):
        image = image[len(image) // 2]
    return image


def _real(image: Tensor) -> Tensor:
    return image.abs() if image.is_complex() else image


def _busiest(image: Tensor) -> tuple[int, int]:
    grey = image.reshape(-1, *image.shape[-2:]).mean(0)
    slopes = (grey - grey.roll(1, 0)).abs() + (grey - grey.roll(1, 1)).abs()
    side = max(min(grey.shape) // _ZOOM, 1)
    detail = nn.functional.avg_pool2d(slopes[None], side, max(side // 4, 1))[0]
    row, column = divmod(int(detail.argmax()), detail.shape[1])
    return row * max(side // 4, 1) + side // 2, column * max(side // 4, 1) + side // 2


def _draw(axes: Axes, image: Tensor, place: bool | tuple[int, int]) -> None:
    pixels = (image.movedim(0, -1) if image.ndim == 3 else image).clamp(0, 1).numpy()
    axes.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    if isinstance(place, bool):
        return
    (height, width), side = pixels.shape[:2], max(min(pixels.shape[:2]) // _ZOOM, 1)
    top, left = (min(max(k - side // 2, 0), n - side) - 0.5 for k, n in zip(place, (height, width)))
    wide, high = (_INSET * min(height, width) / n for n in (width, height))
    inset = axes.inset_axes((0 if 2 * place[1] > width else 1 - wide, 0, wide, high))
    inset.imshow(pixels, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    inset.set(xlim=(left, left + side), ylim=(top + side, top), xticks=[], yticks=[])
    inset.spines[:].set_color(_ORANGE)
    axes.add_patch(Rectangle((left, top), side, side, fill=False, edgecolor=_ORANGE))

"""Pictures side by side."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from torch import Tensor

from torchtv.files.access import PathLike, writing


def write_panels(path: PathLike, panels: Mapping[str, Tensor]) -> None:
    """Draw titled grey images in a row, all on the scale 0 to 1."""
    figure = Figure(figsize=(3 * len(panels), 3.3), layout="constrained")
    for position, (title, image) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), position)
        axes.imshow(image.numpy(force=True), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    with writing(path) as temporary:
        figure.savefig(temporary, format=str(path).rpartition(".")[2].lower(), dpi=100)

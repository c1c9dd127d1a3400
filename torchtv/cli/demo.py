"""`torchtv demo`."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option, echo

from torchtv.cli.options import DeviceOption, choose_device


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The picture to write.")] = Path(
        "demo.png"
    ),
    size: Annotated[int, Option(min=8, max=4096, help="The phantom's side, in pixels.")] = 256,
    ratio: Annotated[float, Option(help="Measurements per pixel.")] = 0.3,
    device: DeviceOption = "cpu",
) -> None:
    """Measure the Shepp-Logan phantom, reconstruct it and draw the result."""
    from torchtv import operators, phantom, reconstruct, relative_error
    from torchtv.io.reports import write_figure
    from torchtv.plot import compare

    x = phantom(size, device=choose_device(device))
    A = operators.PartialDCT((size, size), ratio).to(x.device)
    f = A(x)
    started = time.perf_counter()
    u = reconstruct(f, A)
    error = float(relative_error(u, x))
    seconds = time.perf_counter() - started
    panels = {f"Back-projection of {ratio:.0%}": A.adjoint(f), "Reconstruction": u}
    write_figure(output, compare(panels, x, errors=False, zoom=False))
    echo(f"relative error {error:.3%} in {seconds:.2f} s; wrote {output}")

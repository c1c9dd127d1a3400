"""Rerun the experiments of Xiao and Yang: Figures 1 and 2, and Tables 1 and 2."""

import time
from collections.abc import Iterator
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchtv
from benchmarks.common import Options, print_table, with_noise
from torchtv import operators
from torchtv.common.files import listing
from torchtv.io.images import IMAGE_SUFFIXES, read_image
from torchtv.io.reports import write_figure

# The printed relative error in percent, objective and iterations, of TwIST and then of IADM.
TABLE_1 = {
    100: (3.79, 736, 40, 4.80, 722, 140),
    500: (3.74, 804, 55, 3.37, 787, 219),
    600: (3.93, 811, 56, 3.43, 794, 247),
    700: (3.97, 814, 62, 3.56, 798, 271),
    800: (3.90, 815, 69, 3.59, 801, 297),
    900: (4.06, 818, 65, 3.51, 803, 310),
    1000: (4.71, 818, 71, 3.81, 803, 354),
    2000: (4.45, 832, 91, 3.99, 817, 602),
    3000: (5.40, 926, 86, 4.54, 816, 845),
    4000: (4.40, 831, 122, 4.23, 818, 1066),
    5000: (4.54, 874, 146, 4.23, 822, 1303),
    6000: (4.51, 858, 182, 4.33, 822, 1581),
    7000: (4.61, 852, 200, 4.39, 822, 1742),
    8000: (4.10, 833, 288, 4.42, 821, 1929),
    9000: (4.22, 830, 315, 4.59, 820, 2165),
    10000: (4.10, 828, 336, 4.47, 817, 2405),
}
TABLE_2 = {
    "phantom": (2.62, 4450, 42, 2.09, 4232, 135),
    "cameraman": (5.71, 2907, 56, 5.59, 2782, 257),
    "lena256": (4.93, 2366, 53, 5.01, 2263, 205),
}
COLUMNS = ["TwIST, printed", "TwIST", "IADM, printed", "IADM", "`reconstruct`"]


def figures(folder: Path) -> Iterator[list[str]]:
    x, A = torchtv.phantom(64), operators.Gaussian((64, 64), 0.3)
    f = with_noise(A(x), 0.001)
    solvers = {
        "FTVCS": (torchtv.FTVCS(mu=200, beta=(16, 32, 64, 128), tol=1e-3).solve, "13.31%"),
        "IADM": (torchtv.IADM(mu=200, beta=8, tol=1e-3).solve, "5.68%"),
        "reconstruct": (lambda f, A, **more: torchtv.solve(f, A, mu=200, **more), ""),
    }
    panels = {"Original": x, "Initial guess": A.adjoint(f)}
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left = figure.add_subplot(121, xlabel="time (s)", ylabel="objective", yscale="log")
    right = figure.add_subplot(122, xlabel="time (s)", ylabel="relative error (%)")
    for name, (solve, printed) in solvers.items():
        images: list[Tensor] = []
        solve(f, A)  # warm up
        solution = solve(f, A, history=True, callback=lambda _, u, seen=images: seen.append(u))
        errors = 100 * torchtv.relative_error(torch.stack(images), x)
        left.plot(solution.history.time, solution.history.objective, label=name)
        right.plot(solution.history.time, errors)
        if printed:
            panels[f"{name}: {errors[-1]:.2f}%"] = solution.image
        yield [name, printed, f"{errors[-1]:.2f}%", f"{solution.iterations}"]
    left.legend()
    write_figure(folder / "figure1.png", torchtv.plot.compare(panels, peak=1, zoom=False))
    figure.savefig(folder / "figure2.png", dpi=100)


def comparison(x: Tensor, mu: float, printed: tuple[float, ...] | None) -> list[str]:
    A = operators.PartialDCT(tuple(x.shape), 0.3)
    f, cells = with_noise(A(x), 0.001), []
    for solve in (
        torchtv.TwIST(mu, tol=1e-3).solve,
        torchtv.IADM(mu, beta=64, tau=1.9, tol=5e-5).solve,
        lambda f, A: torchtv.solve(f, A, mu=mu),
    ):
        started = time.perf_counter()
        solution = solve(f, A)
        elapsed, error = time.perf_counter() - started, torchtv.relative_error(solution.image, x)
        cells.append(
            f"{error:.2%} / {solution.objective:.0f} / {solution.iterations} / {elapsed:.2f} s"
        )
    twist, iadm = (
        "{:.2f}% / {} / {}".format(*printed[first : first + 3]) if printed else ""
        for first in (0, 3)
    )
    return [twist, cells[0], iadm, *cells[1:]]


def main(options: Options) -> None:
    print_table(
        ["Figure 1", "Printed error", "Error", "Iterations"], figures(options.output or Path())
    )
    phantom = torchtv.phantom(128)
    rows = ([mu, *comparison(phantom, mu, printed)] for mu, printed in TABLE_1.items())
    print_table(["μ", *COLUMNS], rows)
    images = {"phantom": torchtv.phantom(512)}
    for path in listing(options.path("set11"), IMAGE_SUFFIXES) if options.data else ():
        images[path.stem] = read_image(path).grey()
    rows = ([name, *comparison(x, 500, TABLE_2.get(name))] for name, x in images.items())
    print_table(["Image", *COLUMNS], rows)

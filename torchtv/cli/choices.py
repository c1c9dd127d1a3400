"""From the options of `torchtv reconstruct` to a reader and a method."""

import re
from typing import Any

import torch

import torchtv
from torchtv.cli.methods import choose_method
from torchtv.cli.options import parse_mu
from torchtv.cli.ranks import choose_device
from torchtv.common.checks import check_choice, check_positive
from torchtv.files.batch import Reconstruct
from torchtv.files.lab import Reader, kspace_reader, matrix_reader
from torchtv.files.measurements import Measurements, read_measurements
from torchtv.problem.model import Model, check_mu


def choose_reader(
    matrix: str | None,
    shape: str | None,
    order: str,
    mask: str | None,
    coils: str | None,
    centered: bool,
    real: bool,
    decimal: str | None,
    column: str | None,
) -> Reader:
    check_choice(order, "--order", ("C", "F"))
    check_choice(decimal, "--decimal", (None, ".", ","))
    if matrix and mask:
        raise ValueError("give --matrix or --mask, not both")
    if not matrix and (shape or order == "F" or column):
        raise ValueError("--shape, --order and --column go with a matrix; pass --matrix too")
    if not mask and (coils or centered or real):
        raise ValueError("--coils, --centered and --real describe k-space; pass --mask too")
    if mask:
        return kspace_reader(mask, coils, centered, real, decimal)
    if not matrix:
        return read_measurements
    if not shape or not re.fullmatch(r"[1-9]\d*([xX×,][1-9]\d*){1,2}", shape):
        raise ValueError(f"--matrix needs --shape HEIGHTxWIDTH, such as 64x64; got {shape!r}")
    return matrix_reader(matrix, tuple(map(int, re.findall(r"\d+", shape))), order, decimal, column)


def choose_solver(
    model: str | None,
    regularizer: str | None,
    mu: str | None,
    noise: float | None,
    bounds: tuple[float, float] | None,
    boundary: str,
    anisotropic: bool,
    l1: bool,
    stop: dict[str, Any],
    device_name: str,
) -> Reconstruct:
    device = choose_device(device_name)
    weight: Any = parse_mu(mu, noise)
    # Checked here, so that a bad option is not reported once for every file of a folder.
    check_mu(weight if isinstance(weight, float) else 1.0)
    check_positive(noise or 0.0, "--noise", or_zero=True)
    check_positive(stop.get("tol", 0.0), "--tol", or_zero=True)
    style: dict[str, Any] = {"isotropic": not anisotropic, "boundary": boundary}
    Model(torchtv.TV(**style), bounds)
    options = {"mu": weight, "noise": noise, "bounds": bounds, "fidelity": "l1" if l1 else None}
    methods = [
        choose_method(model, regularizer, options | stop, channels=channels, **style)
        for channels in (None, "coupled")
    ]
    if model is not None and (anisotropic or boundary != "periodic"):
        raise ValueError("--model has its own settings; drop --anisotropic and --boundary")

    def solve(data: Measurements) -> torch.Tensor:
        sigma = noise if noise is not None or mu or l1 else data.noise
        method = methods[data.colour].with_options(noise=sigma)
        return method.solve(data.f.to(device), data.A.to(device)).image

    return solve


_PRECISIONS = dict.fromkeys(("single", "float32"), torch.float32)
_PRECISIONS |= dict.fromkeys(("double", "float64"), torch.float64)


def in_precision(solve: Reconstruct, name: str, suffix: str) -> Reconstruct:
    check_choice(name, "--precision", ("auto", *_PRECISIONS))

    def converted(x: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
        return x.to(dtype.to_complex() if x.is_complex() else dtype)

    def run(data: Measurements) -> torch.Tensor:
        if name != "auto":
            return solve(data._replace(f=converted(data.f, _PRECISIONS[name])))
        image = solve(data)
        fits = 1e-30 < image.abs().max() < 1e30 or not image.any()
        # Few programs open a TIFF of doubles.
        return converted(image, torch.float32) if fits and suffix in (".tif", ".tiff") else image

    return run

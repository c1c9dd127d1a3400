"""The code in the README, the manual, the docstrings and the notebooks runs."""

import doctest
import importlib
import inspect
import operator
import pkgutil
import re
import shlex
from pathlib import Path

import h5py
import nbclient
import nbformat
import numpy as np
import pytest
import scipy.io
import torch
from raw_files import write_fastmri
from reference import photograph

import torchtv
from torchtv import operators
from torchtv.io.images import Picture, write_image
from torchtv.solvers.reconstruction import SolveOptions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    "torchtv",
    *(found.name for found in pkgutil.walk_packages(torchtv.__path__, "torchtv.")),
]
SPACES = {"operators": operators, "functional": torchtv.functional}
SPACES |= {"io": torchtv.io, "datasets": torchtv.datasets, "plot": torchtv.plot}
PUBLIC = [name for name in torchtv.__all__ if name not in SPACES]
PUBLIC += [f"{space}.{name}" for space, module in SPACES.items() for name in module.__all__]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def test_docstring_examples(cli):
    names = {"torch": torch, "torchtv": torchtv, "operators": operators}
    options = {"globs": names, "optionflags": doctest.ELLIPSIS}
    results = [doctest.testmod(importlib.import_module(name), **options) for name in MODULES]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 50


def test_every_public_name_has_an_example():
    public = [operator.attrgetter(name)(torchtv) for name in PUBLIC]
    assert [item for item in public if ">>>" not in (item.__doc__ or "")] == []


def test_the_reference_has_every_public_name_and_option():
    listed = re.findall(
        r"auto\w+:: torchtv\.(\S+)", (ROOT / "docs/reference.md").read_text("utf-8")
    )
    assert sorted(listed) == sorted(PUBLIC)
    described = inspect.getdoc(torchtv.reconstruct)
    assert [
        x for x in SolveOptions.__annotations__ if not re.search(rf"\b{x}[:,]", described)
    ] == []


def write_inputs():
    for name in ("photo.png", "photos/all/a.png", "photos/all/b.png"):
        write_image(name, Picture(photograph(72), False))
    for folder in ("train", "test"):
        write_fastmri(Path("scans", folder, "volume.h5"))
    matrix = np.random.default_rng(0).random((60, 256))
    scipy.io.savemat("lab.mat", {"A": matrix})
    np.savetxt("y.csv", matrix @ photograph(16).numpy().ravel("F") * 1.0001)
    mask = operators.cartesian_mask((16, 16), 0.5, centered=True)
    np.save("mask.npy", mask.numpy())
    np.save("kspace.npy", operators.Fourier(mask, True)(photograph(16)).numpy())
    write_image("psf.tif", Picture(torch.ones(3, 3), False))
    write_image("holes.png", Picture((torch.rand(72, 72) < 0.2).float(), False))
    angles = torch.arange(12) * 15.0
    counts = (-operators.Radon((16, 16), angles.deg2rad())(torchtv.phantom(16))).exp()[:, None]
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts.numpy(), angles.numpy()
        file["exchange/data_white"] = np.ones_like(counts[:1].numpy())


def commands(page):
    lines = [x for x in "".join(blocks(page, "sh")).splitlines() if x.startswith("torchtv ")]
    split = [shlex.split(line, comments=True)[1:] for line in lines]
    return [words + ["--steps", "2"] * (words[0] == "train") for words in split]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, cli):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
    write_inputs()
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    for words in commands(page):
        cli(*words)


def test_notebooks(monkeypatch):
    """They share one kernel, whose start takes longer than their cells."""
    monkeypatch.setenv("TORCHTV_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    cells = []
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        assert "image/jpeg" in notebook.cells[-1].outputs[-1].data, f"store {path} with pictures"
        cells += [*notebook.cells, nbformat.v4.new_code_cell("%reset -f")]
    notebook.cells = cells
    nbclient.execute(notebook, cwd=path.parent)

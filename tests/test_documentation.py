"""The code in the README, the manual, the docstrings and the notebooks runs."""

import ast
import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import scipy.io
from reference import photograph

import torchtv
from torchtv import operators
from torchtv.files.images import Picture, write_image

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    "torchtv",
    *(found.name for found in pkgutil.walk_packages(torchtv.__path__, "torchtv.")),
]
LAYERS = {
    "kernels": 0,
    "regularizers": 1,
    "operators": 1,
    "problem": 2,
    "driver": 3,
    "solvers": 4,
    "automatic": 5,
    "metrics": 5,
    "instruments": 6,
    "learn": 6,
    "files": 7,
    "cli": 8,
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def test_docstring_examples(cli):
    names = {"torch": importlib.import_module("torch"), "torchtv": torchtv, "operators": operators}
    options = {"globs": names, "optionflags": doctest.ELLIPSIS}
    results = [doctest.testmod(importlib.import_module(name), **options) for name in MODULES]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 50


def test_every_public_name_has_an_example():
    public = [getattr(torchtv, name) for name in torchtv.__all__ if name != "operators"]
    public += [getattr(operators, name) for name in operators.__all__]
    assert [item for item in public if ">>>" not in (item.__doc__ or "")] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, cli):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
    for name in ("photo.png", "photos/all/a.png", "photos/all/b.png"):
        write_image(name, Picture(photograph(72), False))
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})

    matrix = np.random.default_rng(0).random((60, 256))
    scipy.io.savemat("lab.mat", {"A": matrix})
    np.savetxt("y.csv", matrix @ photograph(16).numpy().ravel("F") * 1.0001)
    mask = operators.cartesian_mask((16, 16), 0.5, centered=True)
    np.save("mask.npy", mask.numpy())
    np.save("kspace.npy", operators.Fourier(mask, True)(photograph(16)).numpy())
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("torchtv "):
            reduced = ["--steps", "2"] if line.startswith("torchtv train") else []
            cli(*shlex.split(line, comments=True)[1:], *reduced)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, monkeypatch):
    monkeypatch.setenv("TORCHTV_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert "image/jpeg" in notebook.cells[-1].outputs[-1].data, "store it with its pictures"
    nbclient.execute(notebook, cwd=path.parent)


def test_imports_point_downwards():
    package = Path(torchtv.__file__).parent
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchtv."):
                assert LAYERS.get(node.module.split(".")[1], -1) <= LAYERS.get(layer, -1), path

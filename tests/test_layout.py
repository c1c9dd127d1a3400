"""Imports point downwards, in the order of the manual's table, and no folders form a circle."""

import ast
import graphlib
import re
from pathlib import Path

import torchtv

PACKAGE = Path(torchtv.__file__).parent
MANUAL = Path(__file__).parents[1] / "docs/architecture.md"


def home(name):
    """The folder of a module or of a name in it. A module at the top stands for itself."""
    path = PACKAGE
    for part in name.split(".")[1:]:
        if not (path / part).is_dir():
            return path / part if path == PACKAGE else path
        path /= part
    return path


def imports():
    """Those within functions too, and those of a public name through `torchtv` itself."""
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text())
    lazy = {x.name: node.module or x.name for node in stub.body[:-1] for x in node.names}
    for path in PACKAGE.rglob("*.py"):
        own = home(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for x in node.names:
                    name = f"{node.module}.{x.name}" if isinstance(node, ast.ImportFrom) else x.name
                    first, _, rest = name.partition(".")
                    if first == "torchtv" and rest != "__version__":
                        yield (
                            own,
                            home(f"torchtv.{lazy.get(rest, rest)}" if rest else "torchtv.training"),
                        )


def test_no_folders_form_a_circle():
    graph = graphlib.TopologicalSorter()
    for own, other in imports():
        graph.add(own, *[other] * (own != other))
    assert len(list(graph.static_order())) > 20


def test_imports_point_downwards():
    order = re.findall(r"^\| `(\w+)(?:/|\.py)`", MANUAL.read_text("utf-8"), re.M)
    present = {x.stem for x in PACKAGE.iterdir() if x.stem[0] != "_" and x.suffix in ("", ".py")}
    assert set(order) == present
    for pair in imports():
        own, other = (x.relative_to(PACKAGE).parts[0] for x in pair)
        assert own == "__main__" or order.index(own) <= order.index(other), pair

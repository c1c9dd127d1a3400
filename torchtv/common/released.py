"""Where the classes and functions that released pickles name are now."""

import importlib
import importlib.machinery
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_OPERATORS = {
    "core": "cache circulant masks preconditioner",
    "imaging": "blur downsample pixels",
    "mri": "espirit fourier nufft sampling",
    "sensing": "block dct dense hadamard rows snapshot sparse",
    "tomography": "radon",
    "wrappers": "combined foreign function",
}
#: From a module of an earlier release to the module that has its names now.
_MOVED = {
    **{
        f"operators.{x}": f"operators.{to}.{x}" for to, xs in _OPERATORS.items() for x in xs.split()
    },
    "operators.gram": "operators.core.products",
    "operators.noise": "operators.core.masks",
    "solvers.automatic": "automatic.reconstruction",
    "solvers.model": "problem.model",
    "solvers.pdhg": "driver.former_states",
    "solvers.solution": "driver.solution",
    # These modules still exist, and ask `former_names` for what they have lost.
    "operators.base": "operators.algebra",
    "solvers.admm": "driver.former_states",
    "solvers.iadm": "driver.former_states",
    "learn.tvnet": "learn.tvnet_layers",
}
_RENAMED = {"_Layer": "Layer", "Subset": "Weighted"}


def former_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for the module of this name."""

    def find(name: str) -> Any:
        if not name.startswith("__"):
            home = importlib.import_module(f"{_PACKAGE}.{_MOVED[module.partition('.')[2]]}")
            if hasattr(home, new := _RENAMED.get(name, name)):
                return getattr(home, new)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _FormerModules:
    """Finds and loads the modules in the table that have no file."""

    def find_spec(self, name: str, *places: Any) -> importlib.machinery.ModuleSpec | None:
        package, _, module = name.partition(".")
        found = package == _PACKAGE and module in _MOVED
        return importlib.machinery.ModuleSpec(name, self) if found else None  # type: ignore[arg-type]

    def create_module(self, _: Any) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)


def install() -> None:
    sys.meta_path.append(_FormerModules())

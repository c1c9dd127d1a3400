"""Saving work safely: values that are built once, and methods that stand in for others."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from torch import nn

F = TypeVar("F", bound=Callable[..., Any])

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    def lazy(build):  # noqa: ANN001, ANN201
        """A cached property that `torch.compile` can trace: that of `functools` takes a lock."""
        slot = f"_lazy_{build.__name__}"

        def get(self):  # noqa: ANN001, ANN202
            if not hasattr(self, slot):
                setattr(self, slot, build(self))
            return getattr(self, slot)

        return property(get, lambda self, value: setattr(self, slot, value), doc=build.__doc__)


def stands_in_for(*methods: Callable[..., Any]) -> Callable[[F], F]:
    """Mark a method that is right only for as long as these are not overridden."""

    def mark(method: F) -> F:
        vars(method)["stands_in_for"] = [(x.__name__, x) for x in methods]
        return method

    return mark


def shortcut(owner: Any, name: str) -> Any:
    """The method of this name, or None if one that it stands in for has been overridden."""
    if name not in owner.__dict__:
        for other, method in getattr(getattr(type(owner), name), "stands_in_for", ()):
            if getattr(type(owner), other) is not method or other in owner.__dict__:
                return None
    return getattr(owner, name)


def is_self_contained(module: nn.Module) -> bool:
    """Whether it and all its parts say so."""
    parts = [x for x in module.modules() if not isinstance(x, nn.ModuleList | nn.ParameterList)]
    return all([getattr(x, "self_contained", False) for x in parts])


__all__ = ["is_self_contained", "lazy", "shortcut", "stands_in_for"]

"""A function's options, as `help` and the error for a mistyped one show them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torchtv.common.checks import check_options

F = TypeVar("F", bound=Callable[..., Any])


def with_options_of(*sources: Callable[..., Any]) -> Callable[[F], F]:
    """For `help` and the reference, put the sources' keywords in place of `**options`."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        shown = {k: x for k, x in signature.parameters.items() if x.kind != x.VAR_KEYWORD}
        for source in sources:
            for name, x in inspect.signature(source).parameters.items():
                if x.kind == x.KEYWORD_ONLY:
                    shown.setdefault(name, x)
        vars(function)["__signature__"] = signature.replace(parameters=list(shown.values()))
        return function

    return decorate


def listing_options(method: F) -> F:
    """Answer an unknown keyword with the known ones."""
    known = [name for name in inspect.signature(method).parameters if name != "self"]

    @functools.wraps(method)
    def checked(*arguments: Any, **options: Any) -> Any:
        check_options(options, known)
        return method(*arguments, **options)

    return cast(F, checked)

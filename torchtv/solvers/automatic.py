"""The path under which released pickles, such as of a `partial`, name these functions."""

from typing import Any

import torchtv


def __getattr__(name: str) -> Any:
    if name not in ("reconstruct", "solve"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(torchtv, name)

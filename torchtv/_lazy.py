"""A cached property that `torch.compile` can trace: that of `functools` takes a lock."""

from typing import TYPE_CHECKING

__all__ = ["lazy"]

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    def lazy(build):  # noqa: ANN001, ANN202
        slot = f"_lazy_{build.__name__}"

        def get(self):  # noqa: ANN001, ANN202
            if not hasattr(self, slot):
                setattr(self, slot, build(self))
            return getattr(self, slot)

        return property(get, lambda self, value: setattr(self, slot, value), doc=build.__doc__)

"""Measurements with their operator and their truth: what readers give, and `fit` takes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchtv.operators.wrappers.foreign import as_operator


# It is no tuple, since a `DataLoader` takes tuples apart and would lose the other fields.
@dataclass(frozen=True, eq=False)
class Sample:
    """One problem, or a batch of them. It unpacks as `f, A, x`.

    >>> A, x = operators.Identity((4, 4)), torch.rand(4, 4)
    >>> f, A, x = torchtv.io.Sample(A(x), A, x)
    """

    f: Tensor
    A: Any
    #: The reference, if there is one, in the form that `crop` gives.
    x: Tensor | None = None
    #: A batch has a tuple of them.
    name: str | tuple[str, ...] = ""
    #: The standard deviation of the noise, if it is known.
    noise: float | Tensor | None = None
    #: The range of the reference's values.
    peak: float | Tensor = 1.0
    #: What the command passes to `reconstruct` beside f and A.
    options: Mapping[str, Any] = field(default_factory=dict)
    #: What the reader found out, in words.
    facts: tuple[str, ...] = ()
    view: Callable[[Tensor], Tensor] | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.f, self.A, self.x))

    def __len__(self) -> int:
        return 3

    def __getitem__(self, index: Any) -> Any:
        return (*self,)[index]

    def crop(self, u: Tensor) -> Tensor:
        """The picture that the file asks for, from a reconstruction."""
        return u if self.view is None else self.view(u)

    def like_reference(self, u: Tensor) -> Tensor:
        """Cropped, and as a magnitude if the reference is real."""
        assert self.x is not None
        u = self.crop(u)
        if u.shape != self.x.shape:
            raise ValueError(
                f"the result has shape {tuple(u.shape)}, but the reference {tuple(self.x.shape)}"
            )
        return u.abs() if u.is_complex() and not self.x.is_complex() else u

    def to(self, device: torch.device | str) -> "Sample":
        """On that device. Like any module, the operator itself is moved."""
        if self.f.device == torch.device(device):
            return self
        return replace(
            self._mapped(lambda x: x.to(device, non_blocking=x.is_cpu)), A=self.A.to(device)
        )

    def pin_memory(self) -> "Sample":
        """For a `DataLoader` with `pin_memory=True`."""
        for part in self.A.modules():
            for name, x in part.named_buffers(recurse=False):
                if x.layout == torch.strided and not x.requires_grad:
                    setattr(part, name, x.contiguous().pin_memory())
        return self._mapped(lambda x: x.contiguous().pin_memory())

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Sample":
        changed: Any = {k: change(x) for k, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **changed)


def as_batch(item: Any) -> Sample:
    """A `Sample`, `(f, A, x)` or `(f, A)`, with a name for each image along a first dimension."""
    if not isinstance(item, Sample):
        is_listed = isinstance(item, tuple | list) and len(item) in (2, 3)
        if not (is_listed and hasattr(item[1], "forward")):
            raise TypeError(
                f"the loader must give (f, A, x), got {type(item).__name__}; "
                "pass collate_fn=torchtv.datasets.collate to the DataLoader"
            )
        item = Sample(*item)
        A = as_operator(item.A, item.f)
        if len(image := A.image_like(item.f)) and image.ndim > A.ndim:
            return replace(item, name=("",) * len(image))
    if isinstance(item.name, tuple):
        return item
    x = None if item.x is None else item.x[None]
    return replace(item, f=item.f[None], x=x, name=(item.name,))

"""Measurements with their operator and their truth: what readers give, and `fit` takes."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchtv.common.internals import write_count
from torchtv.metrics import comparable
from torchtv.operators.wrappers.foreign import as_operator

#: An operator's last copy, which keeps its norm and its factors from batch to batch.
_COPIES: WeakKeyDictionary[nn.Module, tuple[object, nn.Module]] = WeakKeyDictionary()


# It is no tuple, since a `DataLoader` takes tuples apart and would lose the other fields.
@dataclass(eq=False)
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
    #: The range of the reference's values; by default as in `psnr`.
    peak: float | Tensor | None = None
    #: What the command passes to `reconstruct` beside f and A.
    options: Mapping[str, Any] = field(default_factory=dict)
    #: What the reader found out, in words.
    facts: tuple[str, ...] = ()
    view: Callable[[Tensor], Tensor] | None = None
    #: For a slice of a scan, its file and the number of slices there; a batch has a tuple of them.
    volume: Any = None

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
        """Cropped. For a real reference it is a magnitude, or the real part if that has signs."""
        assert self.x is not None
        u = self.crop(u)
        if u.shape != self.x.shape:
            raise ValueError(
                f"the result has shape {tuple(u.shape)}, but the reference {tuple(self.x.shape)}"
            )
        return comparable(u, self.x)

    def to(self, device: torch.device | str, non_blocking: bool = True) -> "Sample":
        """A copy on that device. The operator is copied too, since its data set may need it."""
        if self.f.device == torch.empty(0, device=device).device:
            return self
        moved = self._mapped(lambda x: x.to(device, non_blocking=non_blocking and x.is_cpu))
        return replace(moved, A=_copy_on(self.A, moved.f.device))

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


@dataclass(eq=False)
class Unstacked:
    """A batch of samples whose sizes differ. `fit` and `evaluate` take it as it is."""

    samples: list[Sample]

    def __iter__(self) -> Iterator[Sample]:
        shapes = ", ".join(f"{x.name} {tuple(x.f.shape)}" for x in self.samples)
        raise ValueError(f"cannot stack {shapes}; loop over batch.samples, or use batch_size=1")

    def to(self, device: torch.device | str, non_blocking: bool = True) -> "Unstacked":
        return Unstacked([x.to(device, non_blocking) for x in self.samples])

    def pin_memory(self) -> "Unstacked":
        return Unstacked([x.pin_memory() for x in self.samples])


def versions(A: nn.Module) -> list[tuple[int, int]]:
    """It changes when one of the operator's tensors does."""
    held = (x for part in A.modules() for x in vars(part).values() if isinstance(x, Tensor))
    tensors = *A.parameters(), *A.buffers(), *held
    return [(id(x), 0 if x.is_inference() else write_count(x)) for x in tensors]


def _copy_on(A: nn.Module, device: torch.device) -> nn.Module:
    if any(x.requires_grad for x in A.parameters()):  # it is trained, and so goes with its network
        return A.to(device)
    if _COPIES.get(A, (None,))[0] != (state := (device, versions(A))):
        _COPIES[A] = state, copy.deepcopy(A).to(device)
    return _COPIES[A][1]


def batches_in(item: object) -> list[Sample]:
    """The parts of what a loader gives. A list of samples is one batch."""
    if isinstance(item, Unstacked):
        return [*map(as_batch, item.samples)]
    is_list = isinstance(item, list) and isinstance(item[0], Sample)
    return [*map(as_batch, item if isinstance(item, list) and is_list else [item])]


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
    return replace(item, f=item.f[None], x=x, name=(item.name,), volume=(item.volume,))

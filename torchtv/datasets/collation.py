"""Samples to a batch."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtv.common.tensors import pad_dims
from torchtv.instruments.sample import Sample, Unstacked
from torchtv.operators.wrappers.foreign import as_operator
from torchtv.operators.wrappers.per_sample import batched


def collate(samples: Sequence[Any]) -> Sample | Unstacked:
    """A `DataLoader`'s `collate_fn`: one `(f, A, x)`, with one operator for the whole batch.

    Fourier operators and masks stack their tensors. Other kinds are applied one after the other.
    Samples of different sizes stay apart, as `batch.samples`; `fit` and `evaluate` take that too.

    >>> pairs = [(operators.PartialDCT((8, 8), seed=k), torch.rand(8, 8)) for k in range(3)]
    >>> f, A, x = torchtv.datasets.collate([(A(x), A, x) for A, x in pairs])
    >>> torch.equal(A(x), f)
    True
    """
    items = [x if isinstance(x, Sample) else Sample(*x) for x in samples]
    names = tuple(str(x.name) for x in items)
    try:
        operators = [
            as_operator(x.A, x.f[None] if hasattr(x.A, "A_adjoint") else x.f) for x in items
        ]
        f, x = (_stacked([getattr(x, name) for x in items], name) for name in "fx")
        if any(item.view != items[0].view for item in items):
            raise ValueError("their files ask for different crops")
        first, each = operators[0], operators[0].measurement_shape
        image = None if each else first.image_like(items[0].f)
        lead = f.shape[1 : -len(each or ())] if image is None else image.shape[: -first.ndim]
        A = batched(operators, tuple(lead))
    except ValueError:
        return Unstacked(items)
    levels, peaks = ([getattr(item, name) for item in items] for name in ("noise", "peak"))
    noise = None if None in levels else pad_dims(torch.tensor(levels, device=f.device), len(lead))
    peak = None if None in peaks else torch.tensor(peaks, device=f.device)
    rest: dict[str, Any] = {"view": items[0].view, "volume": tuple(item.volume for item in items)}
    return Sample(f, A, x, names, noise, peak, items[0].options, **rest)


def _stacked(parts: list[Tensor | None], name: str) -> Any:
    shapes = [None if x is None else tuple(x.shape) for x in parts]
    if len(set(shapes)) > 1:
        raise ValueError(f"{name} has the shapes {', '.join(map(str, shapes))}")
    return shapes[0] if shapes[0] is None else torch.stack([x for x in parts if x is not None])

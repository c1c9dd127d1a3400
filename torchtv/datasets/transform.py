"""Simulated measurements as a torchvision transform."""

from collections.abc import Callable
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchtv.common.checks import check_positive
from torchtv.common.tensors import as_tensor
from torchtv.operators.base import Operator
from torchtv.operators.masks import add_noise
from torchtv.operators.wrappers.foreign import for_images


class Measure(v2.Transform):
    """Turn each image x into the pair (f, x), with f = Ax + noise · N(0, 1).

    Put it last in a `v2.Compose`, after cropping to the operator's shape. It takes PIL images
    and tensors `(C, H, W)`, scales integers to [0, 1], and gives f of shape `(C, m)`. Labels pass
    through, so an `ImageFolder` yields `((f, x), label)`.

    >>> A = operators.PartialDCT((8, 8), ratio=0.5)
    >>> f, x = torchtv.Measure(A, noise=0.01)(torch.rand(1, 8, 8))
    >>> f.shape
    torch.Size([1, 32])
    """

    _transformed_types: tuple[type | Callable[[Any], bool], ...] = (
        lambda item: hasattr(item, "getbands"),  # a PIL image
        lambda item: isinstance(item, Tensor) and not isinstance(item, tv_tensors.TVTensor),
        tv_tensors.Image,
        tv_tensors.Video,
    )

    def __init__(self, A: Operator, *, noise: float = 0.0) -> None:
        super().__init__()
        if not (isinstance(A, Operator) or hasattr(A, "A_adjoint")):
            raise TypeError(f"A must be a torchtv operator or a physics, got {type(A).__name__}")
        check_positive(noise, "noise", or_zero=True)
        self.A, self.noise = A, noise

    @torch.no_grad()
    def transform(self, inpt: Any, params: dict[str, Any]) -> tuple[Tensor, Tensor]:
        x = as_image(inpt)
        A = for_images(self.A, x)
        return add_noise(A(x), A, self.noise), x


def as_image(image: Any) -> Tensor:
    """A PIL image, an array or a tensor as floats, with integers scaled to [0, 1]."""
    x = v2.functional.pil_to_tensor(_by_colours(image)) if hasattr(image, "getbands") else image
    x = as_tensor(x, "an image").as_subclass(Tensor)
    is_float = x.is_floating_point() or x.is_complex()
    return x if is_float else v2.functional.to_dtype(x, torch.float32, scale=True)


def _by_colours(image: Image.Image) -> Image.Image:
    """A palette's indices, or inks, are no brightness."""
    if image.mode not in ("P", "PA", "CMYK", "YCbCr", "HSV"):
        return image
    colours = image.getpalette()
    is_grey = colours and colours[::3] == colours[1::3] == colours[2::3]
    return image.convert("L" if is_grey else "RGB")

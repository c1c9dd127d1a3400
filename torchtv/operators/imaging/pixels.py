"""Operators that observe pixels directly: inpainting and denoising."""

from typing import Any

from torch import Tensor

from torchtv.common.checks import check_choice
from torchtv.common.tensors import divide, match_precision, real_dtype, register
from torchtv.kernels.pointwise import blend
from torchtv.operators.base import MAP, DataStep, Operator
from torchtv.operators.masks import as_mask, masked
from torchtv.operators.traits import Traits


class Mask(Operator):
    """f = mask · x, for inpainting: `(..., H, W)` to `(..., H, W)`, zero where missing.

    The mask is boolean or holds real weights. Its leading dimensions broadcast against the batch.
    `ndim=3` makes the last three dimensions a volume.

    >>> operators.Mask(torch.tensor([[True, False]]))(torch.tensor([[2.0, 3.0]]))
    tensor([[2., 0.]])
    """

    self_contained = True
    mask: Tensor
    traits = Traits(leaves_holes=True)

    def __init__(self, mask: Any, *, ndim: int = 2) -> None:
        check_choice(ndim, "ndim", (1, 2, 3))
        mask = as_mask(mask)
        super().__init__(tuple(mask.shape[-ndim:]), tuple(mask.shape[-ndim:]))
        register(self, "mask", mask)
        self.batch_shape = tuple(mask.shape[:-ndim])

    def _forward(self, x: Tensor) -> Tensor:
        return masked(x, self.mask)

    def gram(self, x: Tensor) -> Tensor:
        x = self._accept(x, "x", self.shape)
        return x * match_precision(self.mask, x).square()

    def _adjoint(self, f: Tensor) -> Tensor:
        return self._forward(f)

    def _norm(self, like: Tensor) -> Tensor:
        return match_precision(self.mask, like).abs().amax(self._image_dims)

    def data_step(self, f: Tensor) -> DataStep:
        mask = match_precision(self.mask, f)
        return lambda v, damping: v + divide(mask, mask.square() + damping) * (f - mask * v)


class Identity(Operator):
    """f = x, which makes reconstruction TV denoising: `(..., *shape)` to `(..., *shape)`.

    >>> noisy = torchtv.phantom(32) + 0.1 * torch.randn(32, 32)
    >>> torchtv.reconstruct(noisy, operators.Identity((32, 32)), noise=0.1).shape
    torch.Size([32, 32])
    """

    self_contained = True
    traits = Traits(direct=True, is_identity=True, gives_picture=True)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if any(getattr(cls, name) is not getattr(Identity, name) for name in MAP):
            cls.traits = Traits(gives_picture=True)

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, None)
        self.measurement_shape = self.shape

    def _forward(self, x: Tensor) -> Tensor:
        return x

    def _adjoint(self, f: Tensor) -> Tensor:
        return f

    def data_step(self, f: Tensor) -> DataStep:
        return lambda v, damping: blend(v, f, None, damping)

    def frame_bound(self, like: Tensor) -> Tensor:
        return like.new_ones((), dtype=real_dtype(like))

    def gain(self, like: Tensor) -> Tensor:
        return self.frame_bound(like)

    def image_like(self, f: Tensor) -> Tensor:
        return f.new_zeros(()).expand(f.shape)

    def flat_response(self, like: Tensor) -> Tensor:
        """`denoise` makes a new operator for each call, so the cache would only cost time."""
        return like.new_ones(()).expand(self.shape)

    def measured(self, like: Tensor) -> Tensor:
        return self.flat_response(like) != 0

    def spectrum(self, like: Tensor) -> Tensor:
        return self.frame_bound(like).expand(self.shape)

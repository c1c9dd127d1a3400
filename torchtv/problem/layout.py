"""The one shape in which every algorithm sees its data.

Callers pass images with any leading dimensions, real or complex. Algorithms see real images
(N, planes, *shape): N independent samples, each with planes that belong together (coupled
channels, real and imaginary parts). Measurements are (N, 1, ..., 1, m) and per-sample numbers
(N, 1, ..., 1), of the same rank, so that the three broadcast against each other.
"""

import math
from typing import Any

from torch import Tensor

from torchtv.common.checks import broadcasts_to, check_finite, check_same_device
from torchtv.common.tensors import as_float, as_tensor, dot, length_of, real_dtype
from torchtv.kernels.pointwise import join_complex, split_complex


class Layout:
    """Converts between the caller's shapes and the algorithms', given an example of each."""

    def __init__(self, image: Tensor, f: Tensor, shape: tuple[int, ...], joint: bool) -> None:
        if joint and image.ndim == len(shape):
            raise ValueError(
                f'channels="coupled" needs images with a channel dimension before {shape}, '
                f"got measurements of shape {tuple(f.shape)}, which hold one channel"
            )
        self.shape, self.joint, self.complex = shape, joint, image.is_complex()
        self.lead = tuple(image.shape[: -len(shape)])
        self.batch = self.lead[:-1] if joint else self.lead
        self.samples = math.prod(self.batch)
        self.channels = self.lead[-1] if joint else 1
        self.planes = self.channels * (2 if self.complex else 1)
        #: The number of dimensions after the sample's.
        self.ndim = len(shape) + 1
        self.dims = tuple(range(-self.ndim, 0))
        self.scalar_shape = (self.samples, *[1] * self.ndim)
        self.measurement_shape = tuple(f.shape)
        #: Real numbers per sample.
        self.pixels = self.planes * math.prod(shape)
        #: Zeros with the shape, dtype and device of the caller's images; they take no memory.
        self.example = image.new_zeros(()).expand(image.shape)
        self._like = f
        if self.measurement_shape[: len(self.batch)] != self.batch:
            raise ValueError(
                f"f must have the same leading dimensions as its back-projection {self.batch}, "
                f"got {self.measurement_shape}"
            )

    def pack(self, image: Tensor) -> Tensor:
        if self.complex:
            image = split_complex(image, len(self.shape))
        return image.reshape(self.samples, self.planes, *self.shape)

    def unpack(self, u: Tensor) -> Tensor:
        if not self.complex:
            return u.reshape(*self.lead, *self.shape)
        return join_complex(u.reshape(*self.lead, 2, *self.shape), len(self.shape))

    def pack_measurements(self, f: Tensor) -> Tensor:
        return f.reshape(*self.scalar_shape[:-1], math.prod(f.shape[len(self.batch) :]))

    def unpack_measurements(self, f: Tensor) -> Tensor:
        return f.reshape(self.measurement_shape)

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """The inner product per sample of two images, fields or measurements."""
        return dot(x, y, self.ndim)

    def length(self, x: Tensor) -> Tensor:
        """The 2-norm per sample of an image, a field or measurements."""
        return length_of(x, self.ndim)

    def per_sample(self, value: Any, name: str) -> Tensor:
        """One number per sample; a tensor's dimensions line up with the batch's from the left."""
        like = self._like
        if isinstance(value, (int, float)):
            return like.new_full(self.scalar_shape, value, dtype=real_dtype(like))
        value = as_tensor(value, name)
        if value.ndim:
            check_same_device(value, name, like, "f")
        elif value.is_cpu and not like.is_cpu:  # a product takes it as a number, with no upload
            return like.new_ones(self.scalar_shape, dtype=real_dtype(like)) * value
        given = tuple(value.shape)
        rank = len(self.batch)
        aligned = (given + (1,) * rank)[:rank]
        if math.prod(aligned) != value.numel() or not broadcasts_to(aligned, self.batch):
            raise ValueError(
                f"{name} must be one number, or one per sample with shape {self.batch}, got {given}"
            )
        value = value.to(like.device, real_dtype(like)).reshape(aligned)
        return value.expand(self.batch).reshape(self.scalar_shape).contiguous()

    def from_operator(self, value: Tensor, per_channel: bool) -> Tensor:
        """A number that the operator gave for each of its own samples, as one for each of ours."""
        if self.joint and per_channel and value.ndim:
            value = value.amax(-1)
        return value.expand(self.batch).reshape(self.scalar_shape)

    def for_operator(self, scalar: Tensor) -> Tensor:
        """A per-sample number, shaped to broadcast against the caller's images."""
        return scalar.reshape(*self.batch, *[1] * (len(self.shape) + self.joint))

    def zeros(self) -> Tensor:
        """Packed images that take no memory."""
        zero = self._like.new_zeros((), dtype=real_dtype(self._like))
        return zero.expand(self.samples, self.planes, *self.shape)

    def checked_image(self, x: Any, name: str) -> Tensor:
        """A caller's images, packed, in the problem's dtype; one may serve the whole batch."""
        x, like = as_float(x, name), self.example
        check_same_device(x, name, like, "f")
        if x.shape[-len(self.shape) :] != self.shape or not broadcasts_to(x.shape, like.shape):
            raise ValueError(
                f"{name} must have the images' shape {tuple(like.shape)}, got {tuple(x.shape)}"
            )
        if x.is_complex() and not like.is_complex():
            raise ValueError(
                f"{name} is complex, but this problem's images are real; pass {name}.real"
            )
        check_finite(x, name)
        return self.pack(x.to(like.dtype).expand(like.shape).contiguous())

    def per_pixel(self, value: Any, name: str) -> Tensor:
        """A real map that broadcasts against the images and is shared by coupled channels."""
        value = as_tensor(value, name)
        check_same_device(value, name, self._like, "f")
        full = (*self.batch, *[1] * self.joint, *self.shape)
        if not broadcasts_to(value.shape, full):
            raise ValueError(f"{name} must broadcast to shape {full}, got {tuple(value.shape)}")
        value = value.to(real_dtype(self._like)).expand(full)
        return value.reshape(self.samples, 1, *self.shape).contiguous()

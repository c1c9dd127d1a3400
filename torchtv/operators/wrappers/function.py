"""Any linear map, given as functions."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.common.autograd import pull_back
from torchtv.common.tensors import real_dtype
from torchtv.kernels.recording import needs_only_shapes
from torchtv.operators.base import Operator


class Function(Operator):
    """A linear map given by `forward` and `adjoint`, both taking any leading batch dimensions.

    `forward` maps `(..., *shape)` to measurements of any trailing shape. With `adjoint=None` the
    adjoint is derived by autograd, for real images unless `complex=True`. Test a hand-written
    adjoint with `check_adjoint()`. If `forward` is an `nn.Module`, it follows `.to()` and its
    parameters are the operator's.

    >>> A = operators.Function(lambda x: x[..., ::2, :], None, shape=(4, 3))
    >>> A.adjoint(torch.ones(2, 3))[:, 0]
    tensor([1., 0., 1., 0.])
    """

    opaque = True

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor] | None = None,
        shape: tuple[int, ...] = (),
        *,
        complex: bool = False,
    ) -> None:
        super().__init__(shape, None)
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError(
                f"forward and adjoint must be callable, got {type(forward).__name__} "
                f"and {type(adjoint).__name__}"
            )
        self.forward_map, self.adjoint_map, self.complex = forward, adjoint, complex

    def _forward(self, x: Tensor) -> Tensor:
        return self.forward_map(x)

    def _adjoint(self, f: Tensor) -> Tensor:
        x = self._transpose(f) if self.adjoint_map is None else self.adjoint_map(f)
        if x.shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"adjoint must return images of shape {self.shape}, got {tuple(x.shape)}"
            )
        return x

    def _transpose(self, f: Tensor) -> Tensor:
        dtype = real_dtype(f).to_complex() if self.complex else real_dtype(f)
        if self.measurement_shape is None:
            self.measurement_shape = self._find_measurement_shape(f, dtype)
        batch = f.shape[: f.ndim - len(self.measurement_shape)]
        zeros = f.new_zeros(*batch, *self.shape, dtype=dtype)
        return zeros if needs_only_shapes() else pull_back(self.forward_map, zeros, f)

    @torch.no_grad()
    def _find_measurement_shape(self, f: Tensor, dtype: torch.dtype) -> tuple[int, ...]:
        """Try ever more of f's dimensions as the batch, since `forward` may insist on some."""
        failure = None
        for rank in range(min(f.ndim, 3)):
            try:
                found = self.forward_map(f.new_zeros(*f.shape[:rank], *self.shape, dtype=dtype))
            except (RuntimeError, ValueError, IndexError) as error:
                failure = error
                continue
            trailing = tuple(found.shape[rank:])
            if f.shape[f.ndim - len(trailing) :] != trailing:
                expected = ", ".join(map(str, trailing))
                raise ValueError(f"f must have shape (..., {expected}), got {tuple(f.shape)}")
            return trailing
        raise ValueError(f"forward must accept images of shape (..., {self.shape})") from failure

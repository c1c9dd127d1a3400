"""An operator stored as a sparse matrix."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import check_finite
from torchtv.common.tensors import (
    as_float,
    as_tensor,
    is_concrete,
    lasting,
    match_precision,
    register,
)
from torchtv.operators.base import Operator
from torchtv.operators.sensing.dense import check_matrix_shape
from torchtv.operators.traits import Traits


class Sparse(Operator):
    """f = M vec(x) for a sparse m × HW matrix from PyTorch or SciPy, in any layout.

    Maps `(..., *shape)` to `(..., m)`, with the image flattened row by row.

    >>> A = operators.Sparse(torch.eye(6)[:2].to_sparse(), (2, 3))
    >>> A(torch.arange(6.0).reshape(2, 3))
    tensor([0., 1.])
    """

    self_contained, traits = True, Traits(raw_patterns=True)
    indices: Tensor
    values: Tensor
    index_names = ("indices",)

    def __init__(self, matrix: Any, shape: tuple[int, ...]) -> None:
        super().__init__(shape, None)
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            indices, values = as_tensor([entries.row, entries.col], "matrix"), entries.data
        elif isinstance(matrix, Tensor):
            entries = matrix.to_sparse_coo().coalesce()
            indices, values = entries.indices(), entries.values()
        else:
            raise TypeError(f"matrix must be a sparse tensor or array, got {type(matrix).__name__}")
        check_matrix_shape(matrix.shape, math.prod(self.shape), f"an image of shape {self.shape}")
        self._size = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.measurement_shape = self._size[:1]
        self.indices = lasting(indices.long())
        register(self, "values", as_float(values, "matrix"))
        check_finite(self.values, "matrix")

    def _forward(self, x: Tensor) -> Tensor:
        return self._multiply(x.flatten(-self.ndim), adjoint=False)

    def _adjoint(self, f: Tensor) -> Tensor:
        return self._multiply(f, adjoint=True).unflatten(-1, self.shape)

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        x = x.to(torch.promote_types(x.dtype, match_precision(self.values[:0], x).dtype))
        size = self._size[::-1] if adjoint else self._size

        def entries() -> tuple[Tensor, Tensor]:
            values = self.values.to(x.dtype)
            if adjoint:
                return self.indices.flip(0), values.conj().resolve_conj()
            return self.indices, values

        if not is_concrete(x) or x.requires_grad or self.values.requires_grad:
            # Slower than CSR, but it can be traced and differentiated in every way.
            (rows, columns), values = entries()
            return x.new_zeros(*x.shape[:-1], size[0]).index_add(-1, rows, x[..., columns] * values)

        def compress() -> Tensor:
            with warnings.catch_warnings(action="ignore"):  # PyTorch calls CSR a beta feature
                csr = torch.sparse_coo_tensor(*entries(), size).coalesce().to_sparse_csr()
                if max(*size, len(self.values)) >= 2**31:
                    return csr
                # The libraries take 32-bit indices, and would convert them for every product.
                indices = csr.crow_indices().int(), csr.col_indices().int()
                return torch.sparse_csr_tensor(*indices, csr.values(), size)

        matrix = self.cached(f"csr {adjoint}", x, compress)
        vectors = x.reshape(-1) if x.numel() == size[1] else x.reshape(-1, size[1]).mT
        return (matrix @ vectors).movedim(0, -1).reshape(*x.shape[:-1], size[0])

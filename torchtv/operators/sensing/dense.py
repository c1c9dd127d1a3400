"""Operators stored as a dense matrix."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchtv.common.checks import check_finite, image_shape
from torchtv.common.memory import check_matrix_fits
from torchtv.common.tensors import (
    as_float,
    divide,
    generator,
    is_concrete,
    match_precision,
    real_dtype,
    register,
)
from torchtv.operators.base import Alternative, DataStep, Operator
from torchtv.operators.core.products import MAX_ROWS, GramFactors, is_lone, multiply
from torchtv.operators.sensing.rows import row_count
from torchtv.operators.traits import Traits

_BAND_ENTRIES = 2**20


def check_matrix_shape(shape: tuple[int, ...], columns: int, pixels_of: str) -> None:
    if len(shape) != 2 or shape[1] != columns or shape[0] == 0:
        transposed = len(shape) == 2 and shape[0] == columns
        raise ValueError(
            f"matrix must have shape (m, {columns}), one column per pixel of {pixels_of}, "
            f"got {tuple(shape)}" + ("; transpose it" if transposed else "")
        )


class MatrixOperator(Operator):
    """An operator that holds a `matrix`, which is trained if it is an `nn.Parameter`."""

    matrix: Tensor
    _shows_light = False

    def _store(self, matrix: Any, columns: int, pixels_of: str) -> int:
        """Validate and keep the matrix; return its number of rows."""
        matrix = as_float(matrix, "matrix")
        check_matrix_shape(matrix.shape, columns, pixels_of)
        check_finite(matrix, "matrix")
        register(self, "matrix", matrix)
        row = matrix.detach()[len(matrix) // 2]
        if (
            is_concrete(row)
            and not row.is_complex()
            and ((row == row.max()) | (row == row.min())).all()
        ):
            self._shows_light = True
        return matrix.shape[0]

    def _matrix(self, like: Tensor) -> Tensor:
        if real_dtype(self.matrix) == real_dtype(like):
            return match_precision(self.matrix, like)
        return self.cached("matrix", like, lambda: match_precision(self.matrix, like))

    def _whole_factors(self, like: Tensor) -> GramFactors:
        return self.cached("factors", like, lambda: GramFactors(self._matrix(like)))


class Dense(MatrixOperator):
    """f = M vec(x) for an m × HW matrix M, with the image flattened row by row.

    Maps `(..., *shape)` to `(..., m)`. The matrix may be real or complex, a NumPy array or a
    tensor; pass an `nn.Parameter` to train it.

    >>> A = operators.Dense(torch.ones(5, 12), (3, 4))
    >>> A(torch.ones(3, 4))
    tensor([12., 12., 12., 12., 12.])
    """

    self_contained = True

    def __init__(self, matrix: Any, shape: tuple[int, ...]) -> None:
        super().__init__(shape, None)
        if getattr(matrix, "is_sparse", False) or hasattr(matrix, "tocoo"):
            raise TypeError("matrix must be dense, got a sparse one; use operators.Sparse")
        rows = self._store(matrix, math.prod(self.shape), f"an image of shape {self.shape}")
        self.measurement_shape = (rows,)
        self.traits = self.traits._replace(raw_patterns=True, shows_light=self._shows_light)

    def alternatives(self, f: Tensor) -> Iterator[Alternative]:
        """The other flattening, if it makes the back-projection smoother. A square's would not."""
        if len(self.shape) != 2 or self.shape[0] == self.shape[1]:
            return
        image = self.adjoint(f - f.mean()).flatten()

        def roughness(pixels: Tensor) -> Tensor:
            return torch.stack(
                [pixels.view(self.shape).diff(dim=k).square().sum() for k in (0, 1)]
            ).sum()

        for shape in (self.shape[::-1], self.shape):  # the second undoes a needless "F"
            if roughness(image.view(shape).mT.flatten()) < roughness(image):
                other = Dense(self.matrix.unflatten(1, shape).mT.flatten(1), self.shape)
                yield Alternative(
                    "order", "the matrix flattens the image in the other order (--order)", other
                )

    def _forward(self, x: Tensor) -> Tensor:
        return multiply(x.flatten(-self.ndim), self._matrix(x).mT)

    def _adjoint(self, f: Tensor) -> Tensor:
        return multiply(f.conj(), self._matrix(f)).conj().resolve_conj().unflatten(-1, self.shape)

    def _norm(self, like: Tensor) -> Tensor:
        if len(self.matrix) > MAX_ROWS or self.frame_bound(like) is not None:
            return super()._norm(like)
        return self._whole_factors(like).norm()

    def data_step(self, f: Tensor) -> DataStep | None:
        if is_lone(f, len(self.matrix)) and not (f.is_complex() or self.matrix.is_complex()):
            bound = self.frame_bound(f)
            if bound is not None:
                return self._banded_step(f, bound)
        closed_form = super().data_step(f)
        if closed_form is not None or len(self.matrix) > MAX_ROWS:
            return closed_form
        factors = self._whole_factors(f)

        def step(v: Tensor, damping: Tensor) -> Tensor:
            return v + self.adjoint(factors.solve(f - self(v), damping.flatten(-self.ndim)))

        return step

    def _banded_step(self, f: Tensor, bound: Tensor) -> DataStep:
        """The closed form for AAᵀ = cI, with each band of rows used twice while it is in cache."""
        matrix = self._matrix(f)
        height = max(1, _BAND_ENTRIES // matrix.shape[1])
        bands = list(zip(matrix.split(height), f.split(height, -1)))

        def step(v: Tensor, damping: Tensor) -> Tensor:
            x = v.flatten(-self.ndim)
            terms = [multiply(data - multiply(x, band.mT), band) for band, data in bands]
            return v + divide(torch.stack(terms).sum(0).view(v.shape), bound + damping)

        return step


class Gaussian(Dense):
    """A dense random matrix with `round(ratio · HW)` rows: `(..., *shape)` to `(..., m)`.

    The rows are orthonormalised, so AAᵀ = I; `orthonormal=False` keeps raw N(0, 1/m) entries.

    >>> operators.Gaussian((10, 10), ratio=0.3, seed=0).matrix.shape
    torch.Size([30, 100])
    """

    self_contained = True
    traits = Traits(incoherent=True)

    def __init__(
        self,
        shape: tuple[int, ...],
        ratio: float = 0.3,
        *,
        seed: int | None = 0,
        orthonormal: bool = True,
    ) -> None:
        pixels = math.prod(image_shape(shape))
        rows = row_count(ratio, pixels)
        check_matrix_fits(rows, pixels, bytes_per_entry=12)  # the draw, and the work space of QR
        draw = torch.randn(pixels, rows, generator=generator(seed), device="cpu")
        draw = draw.to(torch.get_default_device())
        columns = torch.linalg.qr(draw).Q if orthonormal else draw / math.sqrt(rows)
        super().__init__(columns.mT.contiguous(), shape)

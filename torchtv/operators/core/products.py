"""Products of vectors with a dense matrix, and exact solves with its AAᴴ + εI."""

import torch
from torch import Tensor

from torchtv.common.devices import in_full_precision
from torchtv.common.tensors import divide, real_dtype

#: Above this many rows the factorisation costs more than conjugate gradients would.
MAX_ROWS = 4096
_PARALLEL_FROM = 2**19  # entries


def is_lone(vectors: Tensor, length: int) -> bool:
    """Whether this is one vector on a CPU, where reading the matrix is all the cost."""
    return vectors.is_cpu and vectors.numel() == length and not torch.compiler.is_compiling()


def multiply(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`vectors @ matrix`, where either may be complex."""
    return in_full_precision(lambda x: _multiply(x, matrix), vectors)


def _multiply(vectors: Tensor, matrix: Tensor) -> Tensor:
    if vectors.is_complex() and not matrix.is_complex():
        return torch.complex(*(torch.stack([vectors.real, vectors.imag]) @ matrix))
    vectors = vectors.to(matrix.dtype)
    if matrix.numel() < _PARALLEL_FROM or matrix.requires_grad or not is_lone(vectors, len(matrix)):
        return vectors @ matrix
    # BLAS may give one vector a single thread, but gives each product of a batch its own.
    parts, vector = torch.get_num_threads(), vectors.reshape(1, -1)
    rows, columns = matrix.shape
    if matrix.stride(1) == 1:
        even = rows - rows % parts
        bands = matrix[:even].reshape(parts, even // parts, columns)
        whole = vector[:, :even].reshape(parts, 1, even // parts).bmm(bands).sum(0)
        product = whole + vector[:, even:] @ matrix[even:]
    else:
        even = columns - columns % parts
        bands = matrix.mT[:even].reshape(parts, even // parts, rows).mT
        whole = vector.expand(parts, 1, rows).bmm(bands).reshape(1, even)
        product = torch.cat([whole, vector @ matrix[:, even:]], 1)
    return product.reshape(*vectors.shape[:-1], columns)


class GramFactors:
    """The eigendecomposition of AAᴴ, with directions lost to rounding left out."""

    def __init__(self, matrix: Tensor) -> None:
        # Forming AAᴴ squares the condition number, so it is done in double precision, and
        # therefore on the host, since some devices have none.
        wide = matrix.detach().cpu().to(torch.complex128 if matrix.is_complex() else torch.float64)
        values, vectors = torch.linalg.eigh(wide @ wide.mH)
        resolution = max((30 * torch.finfo(real_dtype(matrix)).eps) ** 2, 1e-13)
        self.matrix = matrix
        self.vectors = vectors.to(matrix.dtype).to(matrix.device)
        self.values = (
            (values * (values > resolution * values[-1])).to(real_dtype(matrix)).to(matrix.device)
        )

    def norm(self) -> Tensor:
        return torch.linalg.vector_norm(self.vectors[:, -1].conj() @ self.matrix)

    def solve(self, residual: Tensor, damping: Tensor) -> Tensor:
        """(AAᴴ + εI)⁻¹ applied along the last dimension."""
        kept = self.values > 0
        if self.matrix.requires_grad:
            # Aᴴ cancels the other directions, but its derivative does not.
            kept = kept | (damping > torch.finfo(damping.dtype).eps ** 0.75 * self.values[-1])
        inverse = divide(torch.ones_like(self.values), (self.values + damping) * kept)

        def apply(r: Tensor) -> Tensor:
            return multiply(multiply(r, self.vectors.conj()) * inverse, self.vectors.mT)

        solution = apply(residual)
        if not self.matrix.requires_grad:
            return solution
        # The derivative of eigh is infinite for repeated eigenvalues, as with orthonormal rows.
        # One step of iterative refinement leaves the value alone and has the exact derivative.
        mapped = multiply(multiply(solution, self.matrix.conj()), self.matrix.mT)
        return solution + apply(residual - mapped - damping * solution)

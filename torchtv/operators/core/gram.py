"""Exact solves with AAᴴ + εI for a dense matrix, from one factorisation that serves every ε."""

import torch
from torch import Tensor

from torchtv.common.tensors import divide, real_dtype
from torchtv.operators.core.products import multiply

#: Above this many rows the factorisation costs more than conjugate gradients would.
MAX_ROWS = 4096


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

"""Products of vectors with a dense matrix."""

import torch
from torch import Tensor

_PARALLEL_FROM = 2**19  # entries


def is_lone(vectors: Tensor, length: int) -> bool:
    """Whether this is one vector on a CPU, where reading the matrix is all the cost."""
    return vectors.is_cpu and vectors.numel() == length and not torch.compiler.is_compiling()


def multiply(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`vectors @ matrix`, where either may be complex."""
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

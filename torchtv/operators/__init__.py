"""Linear measurement operators: modules with `A(x)`, `A.adjoint(f)`, `A.norm()` and `@`."""

from torchtv.operators.base import Operator
from torchtv.operators.block import Block
from torchtv.operators.blur import Blur
from torchtv.operators.combined import Frames, Stack
from torchtv.operators.dct import PartialDCT
from torchtv.operators.dense import Dense, Gaussian
from torchtv.operators.downsample import Downsample
from torchtv.operators.espirit import coil_maps
from torchtv.operators.foreign import SciPy
from torchtv.operators.fourier import Fourier
from torchtv.operators.function import Function
from torchtv.operators.hadamard import Hadamard
from torchtv.operators.nufft import NUFFT
from torchtv.operators.pixels import Identity, Mask
from torchtv.operators.radon import Radon
from torchtv.operators.sampling import (
    cartesian_mask,
    learned_mask,
    radial_mask,
    variable_density_mask,
)
from torchtv.operators.snapshot import Snapshot
from torchtv.operators.sparse import Sparse

__all__ = [
    "NUFFT",
    "Block",
    "Blur",
    "Dense",
    "Downsample",
    "Fourier",
    "Frames",
    "Function",
    "Gaussian",
    "Hadamard",
    "Identity",
    "Mask",
    "Operator",
    "PartialDCT",
    "Radon",
    "SciPy",
    "Snapshot",
    "Sparse",
    "Stack",
    "cartesian_mask",
    "coil_maps",
    "learned_mask",
    "radial_mask",
    "variable_density_mask",
]

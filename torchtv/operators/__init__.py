"""Linear measurement operators: modules with `A(x)`, `A.adjoint(f)`, `A.norm()` and `@`."""

from torchtv.operators.base import Operator
from torchtv.operators.imaging.blur import Blur
from torchtv.operators.imaging.downsample import Downsample
from torchtv.operators.imaging.pixels import Identity, Mask
from torchtv.operators.mri.espirit import coil_maps
from torchtv.operators.mri.fourier import Fourier
from torchtv.operators.mri.nufft import NUFFT
from torchtv.operators.mri.sampling import (
    cartesian_mask,
    learned_mask,
    radial_mask,
    variable_density_mask,
)
from torchtv.operators.sensing.block import Block
from torchtv.operators.sensing.dct import PartialDCT
from torchtv.operators.sensing.dense import Dense, Gaussian
from torchtv.operators.sensing.hadamard import Hadamard
from torchtv.operators.sensing.snapshot import Snapshot
from torchtv.operators.sensing.sparse import Sparse
from torchtv.operators.tomography.divergent import ConeBeam, FanBeam
from torchtv.operators.tomography.radon import Radon
from torchtv.operators.wrappers.combined import Frames, Stack
from torchtv.operators.wrappers.foreign import SciPy
from torchtv.operators.wrappers.function import Function

__all__ = [
    "NUFFT",
    "Block",
    "Blur",
    "ConeBeam",
    "Dense",
    "Downsample",
    "FanBeam",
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

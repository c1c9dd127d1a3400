from .base import Operator as Operator
from .imaging.blur import Blur as Blur
from .imaging.downsample import Downsample as Downsample
from .imaging.pixels import Identity as Identity, Mask as Mask
from .mri.espirit import coil_maps as coil_maps
from .mri.fourier import Fourier as Fourier
from .mri.nufft import NUFFT as NUFFT
from .mri.sampling import (
    cartesian_mask as cartesian_mask,
    learned_mask as learned_mask,
    radial_mask as radial_mask,
    variable_density_mask as variable_density_mask,
)
from .sensing.block import Block as Block
from .sensing.dct import PartialDCT as PartialDCT
from .sensing.dense import Dense as Dense, Gaussian as Gaussian
from .sensing.hadamard import Hadamard as Hadamard
from .sensing.patterns import (
    designed_patterns as designed_patterns,
    learned_patterns as learned_patterns,
)
from .sensing.snapshot import Snapshot as Snapshot
from .sensing.sparse import Sparse as Sparse
from .tomography.divergent import ConeBeam as ConeBeam, FanBeam as FanBeam
from .tomography.radon import Radon as Radon
from .wrappers.combined import Frames as Frames, Stack as Stack
from .wrappers.foreign import SciPy as SciPy
from .wrappers.function import Function as Function

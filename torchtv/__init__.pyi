from . import (
    datasets as datasets,
    functional as functional,
    io as io,
    operators as operators,
    plot as plot,
)
from .datasets.transform import Measure as Measure
from .driver.solution import (
    ConvergenceWarning as ConvergenceWarning,
    DivergenceError as DivergenceError,
    FitWarning as FitWarning,
    Solution as Solution,
)
from .instruments.photographs import deblur as deblur, denoise as denoise, inpaint as inpaint
from .metrics import (
    objective as objective,
    psnr as psnr,
    relative_error as relative_error,
    ssim as ssim,
)
from .networks.consistency import data_consistency as data_consistency
from .networks.freezing import freeze as freeze
from .networks.implicit import Implicit as Implicit
from .networks.plug_and_play import PlugAndPlay as PlugAndPlay
from .networks.saving import load as load, save as save
from .networks.tvnet import TVNet as TVNet
from .networks.unrolled import Unrolled as Unrolled
from .phantoms import phantom as phantom
from .problem.problem import Problem as Problem
from .regularizers.base import Regularizer as Regularizer
from .regularizers.denoiser import DenoiserPrior as DenoiserPrior
from .regularizers.filters import Filters as Filters
from .regularizers.tgv import TGV as TGV
from .regularizers.tv import TV as TV
from .regularizers.video import video_tv as video_tv
from .regularizers.wavelets import Wavelets as Wavelets
from .solvers.admm import ADMM as ADMM
from .solvers.base import Solver as Solver
from .solvers.ftvcs import FTVCS as FTVCS
from .solvers.iadm import IADM as IADM
from .solvers.reconstruction import reconstruct as reconstruct, solve as solve
from .solvers.twist import TwIST as TwIST
from .training.evaluation import evaluate as evaluate
from .training.fitting import fit as fit
from .training.losses import held_out_loss as held_out_loss

__version__: str

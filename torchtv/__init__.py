"""Total-variation image reconstruction from compressive measurements, in PyTorch.

>>> A = operators.PartialDCT((64, 64), ratio=0.3, seed=0)
>>> x = torchtv.phantom(64)
>>> bool(torchtv.relative_error(torchtv.reconstruct(A(x), A), x) < 0.01)
True
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchtv.common import released as _released

__version__ = "0.2.0"
_released.install()

# Names load on first use, so that `torchtv --help` answers without importing torch.
_HOMES = {
    "ADMM": "solvers.admm",
    "ConvergenceWarning": "driver.solution",
    "DivergenceError": "driver.solution",
    "FTVCS": "solvers.ftvcs",
    "IADM": "solvers.iadm",
    "Implicit": "learn.implicit",
    "Measure": "learn.transform",
    "PlugAndPlay": "learn.plug_and_play",
    "data_consistency": "learn.consistency",
    "Filters": "regularizers.filters",
    "Regularizer": "regularizers.base",
    "Solver": "driver.solver",
    "TGV": "regularizers.tgv",
    "Wavelets": "regularizers.wavelets",
    "held_out_loss": "learn.self_supervised",
    "ssim": "metrics",
    "Solution": "driver.solution",
    "TV": "regularizers.tv",
    "TVNet": "learn.tvnet",
    "TwIST": "solvers.twist",
    "Unrolled": "learn.unrolled",
    "deblur": "instruments.photographs",
    "denoise": "instruments.photographs",
    "inpaint": "instruments.photographs",
    "load": "files.networks",
    "objective": "metrics",
    "phantom": "phantoms",
    "psnr": "metrics",
    "reconstruct": "automatic.reconstruction",
    "relative_error": "metrics",
    "save": "files.networks",
    "solve": "automatic.reconstruction",
    "video_tv": "instruments.video",
}
__all__ = [
    "ADMM",
    "FTVCS",
    "IADM",
    "TGV",
    "TV",
    "ConvergenceWarning",
    "DivergenceError",
    "Filters",
    "Implicit",
    "Measure",
    "PlugAndPlay",
    "Regularizer",
    "Solution",
    "Solver",
    "TVNet",
    "TwIST",
    "Unrolled",
    "Wavelets",
    "data_consistency",
    "deblur",
    "denoise",
    "functional",
    "held_out_loss",
    "inpaint",
    "load",
    "objective",
    "operators",
    "phantom",
    "psnr",
    "reconstruct",
    "relative_error",
    "save",
    "solve",
    "ssim",
    "video_tv",
]

if TYPE_CHECKING:
    from torchtv import functional, operators
    from torchtv.automatic.reconstruction import reconstruct, solve
    from torchtv.driver.solution import ConvergenceWarning, DivergenceError, Solution
    from torchtv.driver.solver import Solver
    from torchtv.files.networks import load, save
    from torchtv.instruments.photographs import deblur, denoise, inpaint
    from torchtv.instruments.video import video_tv
    from torchtv.learn.consistency import data_consistency
    from torchtv.learn.implicit import Implicit
    from torchtv.learn.plug_and_play import PlugAndPlay
    from torchtv.learn.self_supervised import held_out_loss
    from torchtv.learn.transform import Measure
    from torchtv.learn.tvnet import TVNet
    from torchtv.learn.unrolled import Unrolled
    from torchtv.metrics import objective, psnr, relative_error, ssim
    from torchtv.phantoms import phantom
    from torchtv.regularizers.base import Regularizer
    from torchtv.regularizers.filters import Filters
    from torchtv.regularizers.tgv import TGV
    from torchtv.regularizers.tv import TV
    from torchtv.regularizers.wavelets import Wavelets
    from torchtv.solvers.admm import ADMM
    from torchtv.solvers.ftvcs import FTVCS
    from torchtv.solvers.iadm import IADM
    from torchtv.solvers.twist import TwIST


def __getattr__(name: str) -> Any:
    if name in ("functional", "operators"):
        return importlib.import_module(f"torchtv.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchtv' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"torchtv.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)

"""What an automatic `Unrolled` reads from its data: units, noise and the kind of operator."""

import torch
from torch import Tensor

from torchtv.driver.policies import Settings
from torchtv.problem.problem import Problem

FEATURES = 3
# These only centre and scale the features: noise starts to matter at 2% of the contrast,
# a quarter is a usual ratio, and beyond the limits of the training set a feature stays as it is.
_FAINT_NOISE, _USUAL_RATIO = 0.02, 0.25
_LIMITS = ((1.0, 100.0), (0.2, 4.0), (0.1, 1.0))


def features(problem: Problem, sigma: Tensor) -> Tensor:
    """Half the logarithms of the noise, the sampling ratio and A's typical gain; FEATURES first."""
    _, contrast, curvature, ratio, _ = problem.units
    noise = sigma / (_FAINT_NOISE * contrast * curvature.sqrt())
    raw = (1 + noise.square()).sqrt(), ratio / _USUAL_RATIO, curvature / problem.data.lipschitz
    return torch.stack([x.clamp(*limits) for x, limits in zip(raw, _LIMITS)]).log() / 2


def in_units(problem: Problem, settings: Settings) -> Settings:
    """From μ and β for a contrast of 1 and ‖A‖ = 1, to those for this problem."""
    contrast = problem.units.contrast
    units = {"mu": contrast * problem.data.lipschitz, "beta": contrast}
    return {name: x / units[name] if name in units else x for name, x in settings.items()}

"""The parts of which the networks make their layers."""

from torch import Tensor, nn

from torchtv.automatic.choosing_mu import mu_for_noise
from torchtv.common.tensors import full_precision
from torchtv.driver.loop import iterate
from torchtv.driver.primal_dual import RoughTV
from torchtv.problem.data_step import STEPS, in_rows
from torchtv.problem.problem import Problem
from torchtv.regularizers.prior import Prior

_HINT = (
    "shrinkage is called as shrinkage(v, threshold) on differences of shape {}, and must return "
    "that shape; for a denoiser of images, use torchtv.PlugAndPlay(denoiser)"
)
LOG_LIMIT = 12.0  # of a trained factor, which it keeps positive and finite in float32
LEAST_NOISE = 1e-3  # relative to the image; it keeps ill-conditioned operators stable
_TV_ITERATIONS = 24  # about what `reconstruct` takes
_PRECONDITIONED_STEPS = 4  # what one layer leaves, the next takes up


def within_bounds(problem: Problem, u: Tensor) -> Tensor:
    return u if problem.bounds is None else u.clamp(*problem.bounds)


def tv_solution(problem: Problem, sigma: Tensor, iterations: int | None = None) -> Tensor:
    """Nearly `reconstruct`'s image, in a fixed number of steps that can be traced."""
    solver = RoughTV(iterations or _TV_ITERATIONS)
    return iterate(solver, problem, {"mu": mu_for_noise(problem, sigma)}).state.image


def data_step(problem: Problem, z: Tensor, damping: Tensor, preconditioned: bool = True) -> Tensor:
    """argmin ‖Au − f‖² + damping · ‖u − z‖², or a few steps towards it."""
    with full_precision(z):
        steps = _PRECONDITIONED_STEPS if preconditioned else STEPS
        return problem.data.fit(z, damping, in_rows, steps, preconditioned).image


def weighted(problem: Problem, change: Tensor) -> Tensor:
    """A learned prior's change under a weight w per pixel: none for 0, and at most doubled."""
    return change if (w := problem.weight) is None else change * (2 * w / (1 + w))


class OwnShrinkage:
    """Takes the place of `prior.shrink`."""

    was_called = False

    def __init__(self, prior: Prior, module: nn.Module) -> None:
        self.prior, self.module = prior, module

    def __call__(self, field: Tensor, threshold: Tensor) -> Tensor:
        self.was_called = True
        threshold = threshold * field.new_ones(field.shape[1], *[1] * (field.ndim - 2))
        counted, weight = self.prior.counted(field), self.prior.weight
        v = counted.transpose(0, 1).flatten(1, 2)
        try:
            w = self.module(v, threshold if weight is None else threshold * weight)
        except (TypeError, RuntimeError) as error:
            if type(error) not in (TypeError, RuntimeError):  # out of memory, or a signal
                raise
            raise type(error)(f"{error}. {_HINT.format(tuple(v.shape))}") from error
        if w.shape != v.shape:
            raise ValueError(
                f"shrinkage must return shape {tuple(v.shape)}, got {tuple(w.shape)}; "
                "it works on differences, and torchtv.DenoiserPrior takes a denoiser of images"
            )
        w = w.unflatten(1, (len(field), -1)).transpose(0, 1)
        return w if counted is field else field - self.prior.counted(field - w)
